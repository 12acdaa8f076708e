import type { ExchangeBase } from './exchange-base.js';

let slotsInUse = 0;

/** A place on every exchange for state that one lib owns. Make it once, at the top of a file. */
export class Slot<T> {
  /** It gets one when it is first set, so that exchanges have no room for the features that an app does not use. */
  private index: number | undefined;

  get(exchange: ExchangeBase): T | undefined {
    return this.index === undefined ? undefined : (exchange.slots[this.index] as T | undefined);
  }

  set<V extends T>(exchange: ExchangeBase, value: V): V {
    return (exchange.slots[(this.index ??= slotsInUse++)] = value);
  }
}

export function emptySlots(): unknown[] {
  // oxlint-disable-next-line unicorn/no-new-array -- V8 then seldom has to grow it.
  return new Array(slotsInUse);
}
