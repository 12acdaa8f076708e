import {
  GUARD_FIELDS,
  kind,
  tidySetting,
  type ByteSize,
  type Duration,
  type Exchange,
  type GuardOptions,
  type Hook,
  type Kind,
  type Setting,
} from '../../core/src/index.js';
import type { Store } from '../../store/src/index.js';

/** How many requests are allowed in how long. */
export interface Rate {
  /** A function can go by the caller's plan. It runs after authentication, and `Infinity` means no limit. */
  limit: number | string | Hook<'limit', [exchange: Exchange], number>;
  /** The length of the window, which starts with the first request that is counted. */
  per: Duration;
  /**
   * Whose requests are counted together. `'ip'` is counted before authentication, and the others after it. Guests,
   * and requests for which a function gives `undefined`, are counted by address. `'tenant'` is counted after the
   * policies, for the tenant that they have checked. A caller with no role there is counted as for `'caller'`.
   *
   * @default 'ip'
   */
  by?: 'ip' | 'caller' | 'tenant' | Hook<'by', [exchange: Exchange], unknown>;
  /**
   * `'failures'` counts only the requests that are denied, such as those that end in 401 or 403.
   *
   * @default 'requests'
   */
  count?: 'requests' | 'failures';
  /** Counts a request only once its policies and resources have let it through, as `by: 'tenant'` always does. */
  afterPolicies?: boolean;
  /**
   * Refuses a key for at least this long, even if its window ends sooner. The block begins with the first request over the
   * limit, or with the failure that reaches it.
   */
  blockFor?: Duration;
}

export interface LimitsOptions extends GuardOptions {
  /** Shares the counts between instances. By default, each counts in its own memory. */
  store?: Store;
  /** By name. All endpoints that name a rate share its counts. */
  rates?: Readonly<Record<string, Rate>>;
  /** For endpoints with no `@RateLimit`, which share its counts. */
  defaultRate?: Rate | string;
  /** Counts the requests that match no route against `defaultRate`. */
  unknownPaths?: boolean;
  /**
   * Which responses get the `RateLimit` and `RateLimit-Policy` headers. `'always'` adds them for callers who are within
   * their rates, except to a denial or a 404, and except for rates that count failures.
   *
   * @default 'refusals'
   */
  headers?: 'refusals' | 'always';
  /** How many leading bits of an IPv6 address stand for one caller. @default 56 */
  ipv6Prefix?: number | string;
  /** When request bodies are read, and how large they may be. */
  body?: {
    /** Reads a controller's body only once the checks have passed. */
    afterChecks?: boolean;
    /** For controllers with no `@BodyLimit`. By default, the adapter's parsers keep their own limits. */
    limit?: ByteSize;
  };
}

const duration = kind.duration();

/** Descriptions show a duration as it was written. */
const writtenDuration = {
  name: duration.name,
  read: (value, place) => ({
    ms: duration.read(value, place),
    text: typeof value === 'number' ? `${value}ms` : tidySetting(value),
  }),
} as Kind<Duration, { ms: number; text: string }>;

export const rateOptions = kind.group<Rate>()(
  {
    limit: kind.orCode(kind.count()),
    per: writtenDuration,
    by: kind.orCode(kind.choice('ip', 'caller', 'tenant')),
    count: kind.choice('requests', 'failures'),
    afterPolicies: kind.strictFlag,
    blockFor: writtenDuration,
  },
  { title: 'a rate', required: ['limit', 'per'] },
);
export type RateSettings = Setting<typeof rateOptions>;

/** A rate, or the name of one. */
export const rateOrName = kind.unless(
  (it) => typeof it === 'string',
  rateOptions,
  kind.name,
) as Kind<Rate | string, RateSettings | string>;

export const limitsOptions = kind.group<LimitsOptions>()({
  store: kind.code,
  rates: kind.table(rateOptions, (name) => `The rate "${name}"`),
  defaultRate: rateOrName,
  unknownPaths: kind.strictFlag,
  headers: kind.choice('refusals', 'always'),
  ipv6Prefix: kind.count({ most: 128 }),
  body: kind.group<NonNullable<LimitsOptions['body']>>()({
    afterChecks: kind.flag,
    limit: kind.size,
  }),
  ...GUARD_FIELDS,
});
export type LimitsSettings = Setting<typeof limitsOptions>;

export const LIMITS_OPTIONS = Symbol('LimitsOptions');
export const MODULE = 'LimitsModule';
