import type { Awaitable } from '../../core/src/index.js';

/**
 * Where cached responses, sessions, cached decisions and switches are kept. A store may drop any
 * entry early; it must never give back one that was replaced, deleted or has expired.
 *
 * Keys are printable ASCII. `ttl` is in whole milliseconds, and without it an entry has no end.
 * `storeContract` of `nest-gatehouse/testing` checks an implementation.
 */
export interface Store {
  /** The value of each key, in order. It should take one round trip. */
  get(keys: readonly string[]): Awaitable<readonly (Buffer | undefined)[]>;
  set(key: string, value: Buffer, ttl?: number): Awaitable<void>;
  delete(key: string): Awaitable<void>;
  /**
   * Replaces the value only if it is `expected`, in one atomic step, and says whether it did.
   * `undefined` stands for no entry, on either side.
   */
  swap(
    key: string,
    expected: Buffer | undefined,
    next: Buffer | undefined,
    ttl?: number,
  ): Awaitable<boolean>;
}

export function isStore(value: unknown): value is Store {
  const methods = value as Record<string, unknown> | undefined;
  return ['get', 'set', 'delete', 'swap'].every((name) => typeof methods?.[name] === 'function');
}
