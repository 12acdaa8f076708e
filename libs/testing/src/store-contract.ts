import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Awaitable } from '../../core/src/index.js';
import type { Store } from '../../store/src/index.js';

/** One promise of the `Store` contract. `run` rejects if the store breaks it. */
export interface StoreCheck {
  readonly name: string;
  readonly run: () => Promise<void>;
}

type Check = (store: Store, key: string) => Promise<void>;

const [A, B] = [Buffer.from('a'), Buffer.from('b')];
const MINUTE = 60_000;

const read = async (store: Store, key: string) => (await store.get([key]))[0];

async function expires(store: Store, key: string): Promise<void> {
  for (let waited = 0; await read(store, key); waited += 20) {
    assert.ok(waited < 3000, 'the entry outlived its ttl');
    await sleep(20);
  }
}

const CHECKS: Record<string, Check> = {
  async 'gives undefined for a key that was never set'(store, key) {
    assert.deepEqual(await store.get([key]), [undefined]);
  },
  async 'keeps every byte value, an empty value and a large one'(store, key) {
    for (const value of [
      Buffer.from(Array.from({ length: 256 }, (_, i) => i)),
      Buffer.alloc(0),
      Buffer.alloc(1 << 20, 7),
    ]) {
      await store.set(key, value, MINUTE);
      const found = await read(store, key);
      assert.ok(
        Buffer.isBuffer(found) && found.equals(value),
        `a value of ${value.length} bytes came back changed`,
      );
    }
  },
  async 'answers for several keys in order, gaps and repeats included'(store, key) {
    await store.set(`${key}:a`, A, MINUTE);
    await store.set(`${key}:A`, B, MINUTE);
    assert.deepEqual(await store.get([`${key}:A`, `${key}:none`, `${key}:a`, `${key}:A`]), [
      B,
      undefined,
      A,
      B,
    ]);
  },
  async 'deletes, whether or not the key is there'(store, key) {
    await store.set(key, A);
    assert.deepEqual(await read(store, key), A);
    await store.delete(key);
    await store.delete(key);
    assert.equal(await read(store, key), undefined);
  },
  async 'ends an entry at its ttl'(store, key) {
    await store.set(key, A, 50);
    await expires(store, key);
    assert.equal(await store.swap(key, undefined, B, 50), true);
    await expires(store, key);
  },
  async 'gives an entry a new ttl when it is set or swapped'(store, key) {
    await store.set(key, A, 500);
    assert.equal(await store.swap(key, A, A, MINUTE), true);
    await store.set(`${key}:set`, A, 500);
    await store.set(`${key}:set`, B, MINUTE);
    await store.set(`${key}:clock`, A, 550);
    await expires(store, `${key}:clock`);
    assert.deepEqual(await store.get([key, `${key}:set`]), [A, B]);
  },
  async 'swaps only the value that is expected'(store, key) {
    assert.equal(await store.swap(key, A, B, MINUTE), false);
    assert.equal(await store.swap(key, Buffer.alloc(0), B, MINUTE), false);
    assert.equal(await store.swap(key, undefined, A, MINUTE), true);
    assert.equal(await store.swap(key, undefined, B, MINUTE), false);
    assert.equal(await store.swap(key, B, undefined), false);
    assert.deepEqual(await read(store, key), A);
    assert.equal(await store.swap(key, Buffer.from('a'), B, MINUTE), true);
    assert.equal(await store.swap(key, B, undefined), true);
    assert.equal(await read(store, key), undefined);
  },
  async 'lets exactly one of many racing swaps win'(store, key) {
    // First for a key that is not there, and then for one that is.
    for (const round of [0, 1]) {
      const expected = await read(store, key);
      const racers = Array.from({ length: 25 }, async (_, i) =>
        store.swap(key, expected, Buffer.of(round, i), MINUTE),
      );
      const won = await Promise.all(racers);
      assert.equal(won.filter(Boolean).length, 1);
      assert.deepEqual(await read(store, key), Buffer.of(round, won.indexOf(true)));
    }
  },
};

/**
 * The checks that a `Store` has to pass, for any test runner.
 *
 * @example
 * for (const { name, run } of storeContract(() => myStore())) it(name, run);
 */
export function storeContract(create: () => Awaitable<Store>): StoreCheck[] {
  return Object.entries(CHECKS).map(([name, check]) => ({
    name,
    run: async () => check(await create(), `contract:${randomUUID()}`),
  }));
}
