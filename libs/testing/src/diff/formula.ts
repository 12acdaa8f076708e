// "Who gets in" as a formula of and, or and facts. No policy negates anything, so a formula has no "not".
import type { Scalar } from '../../../access/src/index.js';

/** A set of names that the caller may have any of, such as their roles. The answers of the app's code are one too. */
export interface Bag {
  readonly key: string;
  readonly of: 'schemes' | 'roles' | 'scopes' | 'claim' | 'membership' | 'limit' | 'answers';
  /** For a claim. */
  readonly name?: string;
  /** For a membership. */
  readonly tenant?: Variable;
}

/** A value of the caller's, of the request's or of a record's. */
export interface Variable {
  readonly key: string;
  /** `computed` is what a function in `fromCaller` gives, and `limit` the tenant of `limitTo`. */
  readonly of: 'caller' | 'computed' | 'tenant' | 'limit' | 'field';
  readonly name: string;
  /** For a field: the name of its record, and the way to it. A number is an item of a list. */
  readonly path?: readonly (string | number)[];
}

export type Operator = 'is' | 'not' | 'in' | 'notIn' | 'lt' | 'lte' | 'gt' | 'gte';

/** The bag has one of these names. An example gets the first that will do. */
export interface Membership {
  readonly bag: Bag;
  readonly names: readonly string[];
}

export type Comparison = { readonly variable: Variable } & (
  | { readonly operator: 'null' | 'notNull' }
  | { readonly operator: Operator; readonly fixed: Scalar | readonly Scalar[] }
  | { readonly operator: Operator; readonly other: Variable }
);

export type Fact = Membership | Comparison;

export type Node = { readonly id: number } & (
  Fact | { readonly join: 'all' | 'any'; readonly members: readonly Node[] }
);

export type Formula = boolean | Node;

const textOf = (value: Scalar) =>
  value instanceof Date ? `date ${value.getTime()}` : `${typeof value} ${String(value)}`;

function keyOf(fact: Fact): string {
  if ('bag' in fact) return JSON.stringify([fact.bag.key, fact.names.toSorted()]);
  const operand =
    'fixed' in fact
      ? [fact.fixed].flat().map(textOf).toSorted()
      : 'other' in fact && fact.other.key;
  return JSON.stringify([fact.variable.key, fact.operator, operand]);
}

/** Makes each formula once, so that two which differ only in order and nesting are one object. */
export class Formulas {
  private readonly nodes = new Map<string, Node>();
  private readonly variables = new Map<string, Variable>();

  variable(given: Variable): Variable {
    if (!this.variables.has(given.key)) this.variables.set(given.key, given);
    return this.variables.get(given.key)!;
  }

  fact(fact: Fact): Formula {
    return 'bag' in fact && fact.names.length === 0 ? false : this.once(keyOf(fact), fact);
  }

  all(members: readonly Formula[]): Formula {
    return this.joined('all', members);
  }

  any(members: readonly Formula[]): Formula {
    return this.joined('any', members);
  }

  private joined(join: 'all' | 'any', given: readonly Formula[]): Formula {
    const decisive = join === 'any';
    if (given.includes(decisive)) return decisive;
    const flat = given.flatMap((it) =>
      typeof it === 'boolean' ? [] : 'join' in it && it.join === join ? it.members : it,
    );
    const members = [...new Set(flat)];
    if (members.length <= 1) return members[0] ?? !decisive;
    const ids = members.map(({ id }) => id).toSorted((a, b) => a - b);
    return this.once(join + ids.join(), { join, members });
  }

  private once(key: string, parts: object): Node {
    if (!this.nodes.has(key)) this.nodes.set(key, { ...parts, id: this.nodes.size } as Node);
    return this.nodes.get(key)!;
  }
}

/** Every fact that these formulas mention. */
export function factsIn(formulas: readonly Formula[]): Fact[] {
  const found = new Set(formulas.filter((it) => typeof it !== 'boolean'));
  // The set grows while it is walked.
  for (const node of found) if ('join' in node) for (const it of node.members) found.add(it);
  return [...found].flatMap((it) => ('join' in it ? [] : it));
}

export class OverBudget extends Error {}

export const MAX_STEPS = 1_000_000;

/** Bounds the work on one endpoint. */
export class Budget {
  private left = MAX_STEPS;

  spend(steps = 1): void {
    if ((this.left -= steps) < 0) throw new OverBudget();
  }
}
