// What a refusal says, by what the schemes have found.
import { HttpException } from '@nestjs/common';
import {
  ExchangeBase,
  NONE,
  printable,
  withoutStack,
  type BoundHook,
  type Exchange,
} from '../../../core/src/index.js';
import { attemptsOf, type Attempt } from '../authentication/scheme-runner.js';
import type { NamedScheme } from '../authentication/schemes.js';
import { describeReason, GUEST, type Failure } from '../contracts/decision.js';
import type { Denial } from '../contracts/marks.js';
import { ABSENT, keptStatusOf, type Refusal } from '../contracts/scheme.js';

/** How an endpoint wants its refusals answered. */
export interface RefusalStyle {
  readonly challenge?: NamedScheme;
  readonly onDenied?: BoundHook<[Exchange, Denial], void>;
}

export function refusalOf(
  status: Refusal['status'],
  result: Attempt['result'],
  failure: Failure,
): Refusal {
  const { authentication } = failure;
  const scopes = (status === 403 && failure.scopes) || NONE;
  return { status, result, scopes, ...(status === 401 && authentication && { authentication }) };
}

/**
 * The schemes that get to answer a refusal. For a guest, these are the schemes that ran, or the one
 * that the mark names as its `challenge`. For a caller, they are the schemes that identified them.
 */
export function answeringSchemes(
  exchange: ExchangeBase,
  { challenge }: RefusalStyle,
): readonly Attempt[] {
  const attempts = attemptsOf(exchange);
  if (exchange.principal) return attempts.filter((attempt) => attempt.principal);
  if (!challenge) return attempts;
  return [
    attempts.find((attempt) => attempt.scheme === challenge) ?? {
      scheme: challenge,
      result: ABSENT,
    },
  ];
}

/** A guest is refused for what happened to their credentials, so that is what the log says. */
export function reasonsFor(attempts: readonly Attempt[], failure: Failure): string[] {
  const credentials: string[] = [];
  for (const { scheme, result } of attempts) {
    if (result.kind === 'rejected')
      credentials.push(`scheme "${scheme.name}" refused the credential: ${result.reason}`);
    else if (result.kind === 'absent' && result.note)
      credentials.push(`scheme "${scheme.name}" was not shown a credential: ${result.note}`);
  }
  const others = failure.reasons.filter(({ reason }) => reason !== GUEST || attempts.length === 0);
  if (others.length < failure.reasons.length && credentials.length === 0)
    credentials.push(
      `no credential was sent (tried: ${attempts.map((it) => it.scheme.name).join(', ')})`,
    );
  return [...credentials, ...others.map((it) => printable(describeReason(it), 1000))];
}

/** What the schemes have to add for the log, such as the audience that a token was for. */
export function detailsOf(exchange: ExchangeBase | undefined): string {
  return (exchange ? attemptsOf(exchange) : NONE)
    .map(({ result }) => (result.kind === 'rejected' && result.detail ? ` (${result.detail})` : ''))
    .join('');
}

/** The exception with which the app's code refused a guest's credential. */
export function thrownBy(exchange: ExchangeBase, status?: number): HttpException | undefined {
  if (exchange.principal) return undefined;
  return attemptsOf(exchange)
    .map(({ result }) => (result.kind === 'rejected' ? result.thrown : undefined))
    .find((thrown) => thrown && (status === undefined || thrown.getStatus() === status));
}

/** The app's own exception is kept, since its body may say when to try again. */
export function tooManyRequests(exchange: ExchangeBase): HttpException {
  return thrownBy(exchange, 429) ?? withoutStack(() => new HttpException('Too Many Requests', 429));
}

export function refusalStatus(
  exchange: ExchangeBase,
  answering: readonly Attempt[],
  failure: Failure,
): Denial['status'] {
  if (exchange.principal)
    return failure.authentication && answering.some(({ scheme }) => scheme.shape.canStepUp)
      ? 401
      : 403;
  for (const { result } of attemptsOf(exchange)) {
    const status = result.kind === 'rejected' ? keptStatusOf(result.status) : undefined;
    if (status) return status;
  }
  return answering.some(({ scheme }) => scheme.shape.challenge !== undefined) ? 401 : 403;
}

export function reasonOf(exchange: ExchangeBase, status: Denial['status']): Denial['reason'] {
  if (status === 429) return 'limited';
  if (exchange.principal) return 'forbidden';
  const rejections = attemptsOf(exchange).flatMap(({ result }) =>
    result.kind === 'rejected' ? result : [],
  );
  if (rejections.length === 0) return 'absent';
  if (rejections.some((it) => it.status === 403)) return 'forbidden';
  // One token may be shown to several schemes, and only its own can tell that it has expired.
  return status !== 400 && rejections.some((it) => it.expired) ? 'expired' : 'invalid';
}
