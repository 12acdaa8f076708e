import { performance } from 'node:perf_hooks';
import {
  ForbiddenException,
  HttpException,
  Injectable,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { AppEnhancers } from '../compile/app-guards.js';
import { FeatureRegistry } from '../compile/feature-registry.js';
import { ContextStorage } from '../exchange/context-storage.js';
import { runGuardSteps } from '../exchange/run-steps.js';
import { HttpExchange, type NativeRequest } from '../http/http-exchange.js';
import { HttpHost } from '../http/http-host.js';
import { Plan } from '../plan/plan.js';
import { attempt, type Awaitable } from '../util/awaitable.js';
import { isRecord } from '../util/text.js';
import { withoutStack } from '../util/without-stack.js';
import { CallReporter } from './call-reporter.js';
import { halt, isTraced } from './halt.js';
import { runFirstGuards } from './run-first-guards.js';

/** Runs the guard stages of a plan for an HTTP request. */
@Injectable()
export class RequestRunner {
  constructor(
    private readonly http: HttpHost,
    private readonly context: ContextStorage,
    private readonly reporter: CallReporter,
    private readonly enhancers: AppEnhancers,
    private readonly registry: FeatureRegistry,
  ) {}

  /**
   * Resolves `false` if a step has answered, and throws a refusal. For a guard's `call`, it halts once the request
   * has been answered.
   */
  runPlan(plan: Plan, exchange: HttpExchange, call?: ExecutionContext): Awaitable<boolean> {
    exchange.plan = plan;
    this.reporter.arrived(exchange);
    let pending: Awaitable<void>;
    try {
      pending = runGuardSteps(plan.guard, exchange);
    } catch (error) {
      return this.refused(exchange, error, call);
    }
    return pending ? this.concludeLater(pending, exchange, call) : this.concluded(exchange, call);
  }

  /** Throws if the request is refused. One that passes goes on to its 404 with the plan that it had. */
  async checkUnknownPath(exchange: HttpExchange): Promise<void> {
    const { plan } = exchange;
    await this.runPlan(this.registry.unknownPaths!, exchange);
    exchange.plan = plan;
  }

  admit(call: ExecutionContext, plan: Plan, guards: readonly CanActivate[]): Awaitable<boolean> {
    const args = call.getArgs<[NativeRequest, object]>();
    const exchange = this.http.exchangeFor(args[0], args[1]);
    if (exchange.wasGuardedFor(call)) return true;
    exchange.noteGuardRun(call);

    // Middleware that calls next() from a stream event, as multer does, loses the context or brings
    // another request's.
    const { storage } = this.context;
    if (storage && storage.getStore() !== exchange) storage.enterWith(exchange);

    return guards.length === 0
      ? this.runOrHalt(call, plan, exchange)
      : this.runAfterGuards(guards, call, plan, exchange);
  }

  private runAfterGuards(
    guards: readonly CanActivate[],
    call: ExecutionContext,
    plan: Plan,
    exchange: HttpExchange,
  ): Awaitable<boolean> {
    exchange.plan = plan;
    const run = () => runFirstGuards(guards, call, () => this.runOrHalt(call, plan, exchange));
    if (!exchange.pendingBody) return run();
    // An exception filter may look at the unread body of a request that one of these guards has refused.
    return attempt(
      run,
      (isAdmitted) => {
        if (!isAdmitted) exchange.outcome.noteError(withoutStack(() => new ForbiddenException()));
        return isAdmitted;
      },
      (error) => {
        exchange.outcome.noteError(error);
        throw error;
      },
    );
  }

  private runOrHalt(
    call: ExecutionContext,
    plan: Plan,
    exchange: HttpExchange,
  ): Awaitable<boolean> {
    return plan.isHidden && this.registry.unknownPaths
      ? this.runHidden(call, plan, exchange)
      : this.runPlan(plan, exchange, call);
  }

  private async runHidden(
    call: ExecutionContext,
    plan: Plan,
    exchange: HttpExchange,
  ): Promise<boolean> {
    await this.checkUnknownPath(exchange);
    return this.runPlan(plan, exchange, call);
  }

  private concludeLater(
    pending: Promise<void>,
    exchange: HttpExchange,
    call: ExecutionContext | undefined,
  ): Promise<boolean> {
    return pending.then(
      () => this.concluded(exchange, call),
      (error: unknown) => this.refused(exchange, error, call),
    );
  }

  /** Where no filter of the app's would see a refusal, it is sent as Nest would send it, at a fraction of the cost. */
  private refused(
    exchange: HttpExchange,
    thrown: unknown,
    call: ExecutionContext | undefined,
  ): Promise<never> {
    const { error } = this.reporter.refused(exchange, thrown);
    exchange.voidGuardRun();
    if (!call) throw error;
    const plan = exchange.plan!;
    const isPlain =
      error instanceof HttpException && error.getStatus() < 500 && isRecord(error.getResponse());
    const isWatched = isTraced(call, plan) || this.enhancers.hasFilters(plan.endpoint);
    if (!isPlain || isWatched || exchange.rawResponse.headersSent) throw error;
    exchange.platform.reply(exchange.response, error.getResponse(), error.getStatus());
    return halt();
  }

  private concluded(
    exchange: HttpExchange,
    call: ExecutionContext | undefined,
  ): Awaitable<boolean> {
    if (!exchange.answered) {
      if (exchange.spans) exchange.admittedAt = performance.now();
      return true;
    }
    this.reporter.answered(exchange);
    exchange.flush();
    return call ? halt() : false;
  }
}
