import type { Awaitable } from '../util/awaitable.js';
import type { Boot } from './boot.js';
import type { Endpoint } from './endpoint.js';
import type { Exchange } from './exchange.js';

/** The stages that run in the guard. A later release may add stages. */
export type GuardStage =
  | 'environment'
  | 'readiness'
  | 'limit'
  | 'beforeAuth'
  | 'authenticate'
  | 'callerLimit'
  | 'authorize'
  | 'resource'
  | 'quota'
  | 'body';
/** The stages that run around the handler. A later release may add stages. */
export type AroundStage = 'middleware' | 'cache';

export interface StepBase {
  /** How the endpoint report shows the step. */
  readonly name: string;
  /**
   * The step comes from an app-wide default and not from a mark. On an endpoint that the guard does
   * not reach, such a step is left out, while any other step stops the boot.
   */
  readonly implicit?: boolean;
  /** Its name in `Server-Timing`, if it should have an entry. */
  readonly span?: string;
  /** @internal For reports: it answers 404 to everyone. */
  readonly hides?: boolean;
  /** @internal For reports: it belongs with the cache, whatever its stage. */
  readonly isAboutCaching?: boolean;
  /** @internal For reports: the resources that it waits for. */
  readonly waitsFor?: readonly string[];
  /** @internal For reports: the status that it gives some requests, whoever sends them. */
  readonly refusesWith?: number;
  /** @internal For reports: the function or pattern of the app's by which it refuses. */
  readonly test?: unknown;
  /** @internal For reports: what is wrong with the step at the moment, if anything. */
  readonly notice?: () => string | undefined;
  /** @internal For reports: it runs a function that gets a held-back body read by looking at it. */
  readonly mayReadBody?: boolean;
  /** @internal For reports: the adapter's parser does its work, ahead of every step. */
  readonly runsInParser?: boolean;
  /** @internal Reports leave it out. */
  readonly isHousekeeping?: boolean;

  /** @internal It hands the caller to no check, loader or other code of the app's that could shape the response. */
  readonly runsNoAppCode?: boolean;
  /** @internal It has to learn of every denial of the call, including those by the app's own code. */
  readonly countsDenials?: boolean;
  /** @internal It checks a policy that has `in()`, and so records the tenant. */
  readonly tenants?: {
    /** The parameters that name a tenant. */
    readonly params: readonly string[];
    /** Nobody passes without a role in a tenant. */
    readonly admitsOnlyMembers: boolean;
  };
  /** @internal It may find another caller than the same step of another endpoint does. */
  readonly hasOwnSchemes?: boolean;
  /** @internal Its `next()` waits for the handler even if an interceptor of the app stops waiting. */
  readonly awaitsHandler?: boolean;
}

/** A check. It refuses by throwing an `HttpException`, or answers with `exchange.respond()`. */
export interface GuardStep extends StepBase {
  readonly stage: GuardStage;
  run(exchange: Exchange): Awaitable<void>;
}

/** Code around the handler. It has to call `next()`, answer or throw. */
export interface AroundStep extends StepBase {
  readonly stage: AroundStage;
  run(exchange: Exchange, next: () => Promise<void>): Awaitable<void>;
}

export type Step = GuardStep | AroundStep;

/** Adds steps to the plans of endpoints. */
export interface StepProvider {
  /** Within a stage, the package's steps come first. The app's follow, ordered by this name. */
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
