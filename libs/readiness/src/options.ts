import {
  GUARD_FIELDS,
  kind,
  type Duration,
  type GuardOptions,
  type Setting,
} from '../../core/src/index.js';

export interface ReadinessOptions extends GuardOptions {
  /** Treats every endpoint as if it had `@RequireReady()`. `@SkipReadiness()` exempts one. */
  gateAll?: boolean;
  /** Lets requests wait for their resources before the 503. */
  hold?: {
    /** How long a request waits. */
    for: Duration;
    /** How many can wait at once. @default 100 */
    max?: number | string;
  };
  /** The `Retry-After` of the 503. @default '2s' */
  retryAfter?: Duration;
  /** Resources with no initializer. Each is `pending` until `Readiness.markReady()`. */
  resources?: readonly string[];
  /** The paths of the probes, free of any prefix. `false` leaves one out. */
  paths?: {
    /** The probe that says whether the process should be restarted. */
    live?: string | false;
    /** The probe that says whether the app should get traffic. */
    ready?: string | false;
  };
  /** What happens on shutdown, once the ready probe has turned 503. */
  drain?: {
    /** How long the app serves on, so that a load balancer can notice. @default 0 */
    delay?: Duration;
    /** How long the requests under way then have to finish. @default '10s' */
    timeout?: Duration;
    /** Keeps the port open meanwhile, where the probes answer and all other requests get 503. @default false */
    keepListening?: boolean;
  };
}

type Part<K extends keyof ReadinessOptions> = NonNullable<ReadinessOptions[K]>;

export const readinessOptions = kind.group<ReadinessOptions>()({
  gateAll: kind.flag,
  hold: kind.group<Part<'hold'>>()({ for: kind.timer(), max: kind.count() }, { required: ['for'] }),
  retryAfter: kind.duration(),
  resources: kind.list(kind.name, { mayBeBlank: true }),
  paths: kind.group<Part<'paths'>>()({
    live: kind.orFalse(kind.path),
    ready: kind.orFalse(kind.path),
  }),
  // Kubernetes counts its own periods in seconds.
  drain: kind.group<Part<'drain'>>()({
    delay: kind.timer(100),
    timeout: kind.timer(100),
    keepListening: kind.strictFlag,
  }),
  ...GUARD_FIELDS,
});
export type ReadinessSettings = Setting<typeof readinessOptions>;

export const READINESS_OPTIONS = Symbol('ReadinessOptions');
