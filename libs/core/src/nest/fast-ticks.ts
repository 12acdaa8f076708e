import { executionAsyncResource } from 'node:async_hooks';

const kept: object[] = [];

/**
 * `process.nextTick` makes an object for each call, and Node calls it several times for each request. If a full garbage
 * collection finds none of these objects alive, V8 forgets their hidden class, and makes each later one by its slow path
 * for as long as the process lives. Loading one more package can be what causes that collection. So one is kept alive.
 */
export function keepTicksFast(): void {
  // These have a `nextTick` of their own.
  if (process.versions.bun || process.versions.deno) return;
  process.nextTick(() => kept.push(executionAsyncResource()));
}
