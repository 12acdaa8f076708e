import { setTimeout as sleep } from 'node:timers/promises';
import { isRecord } from '../../core/src/index.js';
import type { Store } from './store.js';

const MAX_ATTEMPTS = 50;

/** A list in one entry, as `{"v":1,"items":[…]}`. Anything else reads as an empty list. */
export function decodeList<T>(
  bytes: Buffer | undefined,
  isItem: (item: Record<string, unknown>) => boolean,
): T[] {
  try {
    const { v, items } = JSON.parse(bytes?.toString() ?? '{}') as { v?: number; items?: unknown[] };
    return v === 1 ? (items!.filter((item) => isRecord(item) && isItem(item)) as T[]) : [];
  } catch {
    return [];
  }
}

/** Changes such a list without losing a change that another instance makes at the same time. */
export async function updateList<T>(
  store: Store,
  key: string,
  change: (bytes: Buffer | undefined) => { items: T[]; ttl?: number },
): Promise<T[]> {
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const [present] = await store.get([key]);
    const { items, ttl } = change(present);
    const next = items.length > 0 ? Buffer.from(JSON.stringify({ v: 1, items })) : undefined;
    if (await store.swap(key, present, next, ttl)) return items;
    await sleep(Math.random() * attempt);
  }
  throw new Error('The store entry kept changing while it was being updated');
}
