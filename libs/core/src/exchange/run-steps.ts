import { performance } from 'node:perf_hooks';
import { ForbiddenException } from '@nestjs/common';
import type { AroundStep, GuardStep } from '../contracts/step.js';
import { andThen, attempt, isThenable, noop, type Awaitable } from '../util/awaitable.js';
import type { ExchangeBase } from './exchange-base.js';

function afterStep(
  step: GuardStep,
  exchange: ExchangeBase,
  startedAt: number,
  result?: unknown,
): void {
  if (startedAt !== 0) exchange.addSpan(step.span!, performance.now() - startedAt);
  // Steps refuse by throwing. But Nest's guards refuse by returning `false`, so that must not let a
  // caller in.
  if (result === false) throw new ForbiddenException();
}

/**
 * Runs the steps until one refuses or answers. It stays synchronous for as long as the steps do.
 */
export function runGuardSteps(
  steps: readonly GuardStep[],
  exchange: ExchangeBase,
  from = 0,
): Awaitable<void> {
  for (let i = from; i < steps.length; i++) {
    const step = steps[i]!;
    const startedAt = step.span && exchange.spans ? performance.now() : 0;
    const result = step.run(exchange);
    if (isThenable(result)) return goOnAfter(result, steps, i, exchange, startedAt);
    afterStep(step, exchange, startedAt, result);
    if (exchange.answered) return;
  }
}

function goOnAfter(
  pending: Promise<unknown>,
  steps: readonly GuardStep[],
  index: number,
  exchange: ExchangeBase,
  startedAt: number,
): Promise<void> {
  return Promise.resolve(pending).then((result) => {
    afterStep(steps[index]!, exchange, startedAt, result);
    return exchange.answered ? undefined : runGuardSteps(steps, exchange, index + 1);
  });
}

export function unansweredError(name: string): Error {
  return new Error(`${name} returned without calling next() or exchange.respond()`);
}

/** Nests `steps` around `handler`. */
export function runAroundSteps(
  steps: readonly AroundStep[],
  exchange: ExchangeBase,
  handler: () => Promise<void>,
  index = 0,
): Awaitable<void> {
  const fail = (error: unknown): never => {
    exchange.answer = undefined;
    exchange.outcome.noteError(error);
    throw error;
  };
  const step = steps[index];
  if (!step) return handler().catch(fail);

  let inner: Promise<void> | undefined;
  let returned = false;
  const next = (): Promise<void> => {
    if (inner) return inner;
    if (returned || exchange.answered) return Promise.resolve();
    inner = (async () => runAroundSteps(steps, exchange, handler, index + 1))();
    // The step may not await this promise. Its error is then thrown by `finish` below.
    inner.catch(noop);
    return inner;
  };

  const finish = (): Awaitable<void> => {
    returned = true;
    if (!inner) return exchange.answered ? undefined : fail(unansweredError(step.name));
    // An error that the step caught stays an error, unless the step has answered since.
    return inner.catch((error: unknown) => (exchange.answer ? undefined : fail(error)));
  };
  return andThen(
    attempt(() => step.run(exchange, next), noop, fail),
    finish,
  );
}
