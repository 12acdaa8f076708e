import type { Boot } from '../boot/boot.js';
import type { Endpoint } from '../endpoints/endpoint.js';
import type { Exchange } from '../exchange/exchange.js';
import type { Awaitable } from '../util/awaitable.js';

/** The stages of the guard, in order. */
export const GUARD_STAGES = [
  'environment',
  'readiness',
  'beforeAuth',
  'authenticate',
  'authorize',
  'resource',
] as const;
/** The stages around the handler, outermost first. */
export const AROUND_STAGES = ['middleware', 'cache'] as const;

interface StepBase {
  /** How the endpoint report shows the step. */
  readonly name: string;
  /**
   * The step comes from an app-wide default and not from a mark. Where the guard does not reach,
   * it is left out; any other step stops the boot there.
   */
  readonly implicit?: boolean;
  /** Its name in `Server-Timing`, if it should have an entry. */
  readonly span?: string;
  /** @internal For reports: it answers 404 to everyone. */
  readonly hides?: boolean;
  /** @internal For reports: the status that it gives some requests, whoever sends them. */
  readonly refusesWith?: number;
  /** @internal Reports leave it out. */
  readonly isHousekeeping?: boolean;
  /** @internal It may hand the app's outer interceptors a stand-in for the handler's value. */
  readonly hasStandIn?: boolean;
  /** @internal Its `next()` waits for the handler even if an interceptor of the app stops waiting. */
  readonly awaitsHandler?: boolean;
}

/** A check. It refuses by throwing an `HttpException`, or answers with `exchange.respond()`. */
export interface GuardStep extends StepBase {
  readonly stage: (typeof GUARD_STAGES)[number];
  run(exchange: Exchange): Awaitable<void>;
}

/** Code around the handler. It has to call `next()`, answer or throw. */
export interface AroundStep extends StepBase {
  readonly stage: (typeof AROUND_STAGES)[number];
  run(exchange: Exchange, next: () => Promise<void>): Awaitable<void>;
}

export type Step = GuardStep | AroundStep;

/** Adds steps to the plans of endpoints. */
export interface StepProvider {
  /** Within a stage, the package's steps come first, and then the app's by this name. */
  readonly name: string;
  /** Runs once, before any endpoint is planned. */
  setUp?(boot: Boot): Awaitable<void>;
  /**
   * Runs for each endpoint at boot, and again if the app is configured further after a report has
   * made the plans. `earlier` has the steps of the providers before this one.
   */
  plan(
    endpoint: Endpoint,
    boot: Boot,
    earlier: readonly Step[],
  ): Step | readonly Step[] | undefined;
}
