import type { Membership } from './formula.js';

/** That a fact holds, or that it does not. */
export type Literal<F> = readonly [fact: F, holds: boolean];

/** What is known of one bag. It needs no choice between roles: whatever is not ruled out, the caller may as well have. */
export class BagContents {
  private readonly ruledOut: ReadonlySet<string>;
  /** The bag has one name of each of these lists. */
  private readonly needed: readonly (readonly string[])[];

  constructor(literals: readonly Literal<Membership>[]) {
    const ruledOut = new Set(literals.flatMap(([{ names }, holds]) => (holds ? [] : names)));
    this.ruledOut = ruledOut;
    this.needed = literals
      .filter(([, holds]) => holds)
      .map(([{ names }]) => names.filter((it) => !ruledOut.has(it)));
  }

  get isPossible(): boolean {
    return this.needed.every((names) => names.length > 0);
  }

  /** Whether it has one of these names, if that is settled. */
  has(names: readonly string[]): boolean | undefined {
    const open = new Set(names.filter((it) => !this.ruledOut.has(it)));
    if (open.size === 0) return false;
    return this.needed.some((list) => list.every((it) => open.has(it))) || undefined;
  }

  /** Few names that fit all that is known. */
  example(): string[] {
    const chosen: string[] = [];
    for (const names of this.needed.toSorted((a, b) => a.length - b.length))
      if (!names.some((it) => chosen.includes(it))) chosen.push(names[0]!);
    return chosen;
  }
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key)!.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
