// Finds values for variables that fit a set of comparisons. Each comparison is made by the code that decides requests.
import { predicateOf, resolveTests, type MatchTest } from '../../../access/src/index.js';
import { toTenantName } from '../../../core/src/index.js';
import { BagContents, groupBy, type Literal } from './bags.js';
import { listsOf, scalarsFor } from './candidates.js';
import type { Budget, Comparison, Membership, Variable } from './formula.js';

export type Values = Map<Variable, unknown>;

interface Constraint {
  readonly variables: readonly Variable[];
  holds(values: Values): boolean;
}

function testOf(comparison: Comparison, other: unknown): (value: unknown) => boolean {
  const operand = 'fixed' in comparison ? { fixed: comparison.fixed } : { index: 0 };
  const { operator } = comparison;
  const test = { field: 'value', operator, ...(!/null/i.test(operator) && { operand }) };
  const tests = resolveTests([test as MatchTest], [other]);
  const holds = tests && predicateOf(tests);
  return (value) => holds?.({ value }) ?? false;
}

const fixedTests = new WeakMap<Comparison, (value: unknown) => boolean>();

function constraintOf([comparison, wanted]: Literal<Comparison>): Constraint {
  const { variable } = comparison;
  if ('other' in comparison) {
    const { other } = comparison;
    return {
      variables: [variable, other],
      holds: (values) => testOf(comparison, values.get(other))(values.get(variable)) === wanted,
    };
  }
  if (!fixedTests.has(comparison)) fixedTests.set(comparison, testOf(comparison, undefined));
  const test = fixedTests.get(comparison)!;
  return { variables: [variable], holds: (values) => test(values.get(variable)) === wanted };
}

/** Two places that name one tenant have one membership. */
export function membershipsByTenant(
  literals: readonly Literal<Membership>[],
  values: Values,
): Map<unknown, BagContents> {
  const groups = groupBy(literals, ([{ bag }]) => toTenantName(values.get(bag.tenant!)) ?? bag.key);
  return new Map([...groups].map(([tenant, own]) => [tenant, new BagContents(own)]));
}

/** Splits constraints into groups that share no variable. */
function independentGroupsOf(constraints: readonly Constraint[]): Constraint[][] {
  const leaders = new Map<Variable, Variable>();
  const leaderOf = (it: Variable): Variable => (leaders.has(it) ? leaderOf(leaders.get(it)!) : it);
  for (const { variables } of constraints)
    for (const it of variables)
      if (leaderOf(it) !== leaderOf(variables[0]!))
        leaders.set(leaderOf(it), leaderOf(variables[0]!));
  return [...groupBy(constraints, ({ variables }) => leaderOf(variables[0]!)).values()];
}

const ORDER: readonly Variable['of'][] = ['caller', 'tenant', 'limit', 'field', 'computed'];

function solveGroup(
  constraints: readonly Constraint[],
  all: readonly Comparison[],
  tenants: readonly Variable[],
  values: Values,
  budget: Budget,
): boolean {
  const variables = [...new Set(constraints.flatMap((it) => it.variables))].toSorted(
    (a, b) => ORDER.indexOf(a.of) - ORDER.indexOf(b.of),
  );
  const comparisons = all.filter(({ variable }) => variables.includes(variable));
  const isTenant = (it: Variable) => it.of === 'tenant' || tenants.includes(it);
  const scalars = scalarsFor(variables, comparisons, variables.some(isTenant));
  budget.spend(scalars.length);

  function candidatesFor(variable: Variable): unknown[] {
    if (variable.of === 'field') return [...scalars, null];
    if (variable.of !== 'computed') {
      const texts = scalars.flatMap((it) =>
        it instanceof Date || typeof it === 'boolean' || it === '' ? [] : String(it),
      );
      const isAlwaysSet =
        variable.of === 'limit' || (variable.of === 'caller' && variable.name === 'id');
      return isAlwaysSet ? texts : [...texts, null];
    }
    const uses = comparisons.filter((it) => 'other' in it && it.other === variable);
    const asList = uses.filter(({ operator }) => operator === 'in' || operator === 'notIn');
    const items = new Set([...asList.map((it) => values.get(it.variable)), 'another value', null]);
    return [
      ...(asList.length < uses.length ? scalars : []),
      ...(asList.length > 0 ? listsOf([...items], budget).slice(1) : []),
      null,
    ];
  }

  const dueAt = groupBy(constraints, (it) =>
    Math.max(...it.variables.map((own) => variables.indexOf(own))),
  );
  const assign = (index: number): boolean =>
    index === variables.length ||
    candidatesFor(variables[index]!).some((value) => {
      values.set(variables[index]!, value);
      const due = dueAt.get(index) ?? [];
      budget.spend(1 + due.length);
      return due.every((it) => it.holds(values)) && assign(index + 1);
    });
  return assign(0);
}

/** Gives `undefined` if no values fit. `memberships` are what is known of the caller's roles in tenants. */
export function findValues(
  comparisons: readonly Literal<Comparison>[],
  memberships: readonly Literal<Membership>[],
  budget: Budget,
): Values | undefined {
  const tenants = [...new Set(memberships.map(([{ bag }]) => bag.tenant!))];
  const constraints = comparisons.map(constraintOf);
  if (tenants.length > 1)
    constraints.push({
      variables: tenants,
      holds: (values) =>
        [...membershipsByTenant(memberships, values).values()].every((it) => it.isPossible),
    });
  const [all, values]: [Comparison[], Values] = [comparisons.map(([it]) => it), new Map()];
  const fits = independentGroupsOf(constraints).every((group) =>
    solveGroup(group, all, tenants, values, budget),
  );
  return fits ? values : undefined;
}
