// Looks for a caller, a request and a record for which some formulas hold and others do not. It tries every way to meet
// them, so finding none proves that there is none.
import { BagContents, groupBy, type Literal } from './bags.js';
import type { Budget, Comparison, Formula, Membership, Node } from './formula.js';
import { findValues, type Values } from './values.js';

/** One case. Whatever it does not mention may be either way. */
export interface Case {
  readonly memberships: readonly Literal<Membership>[];
  readonly values: Values;
}

interface Goal {
  readonly node: Node;
  readonly wanted: boolean;
  readonly depth: number;
}

/** A goal that one of its members is enough to meet. */
interface Choice extends Goal {
  readonly members: readonly Node[];
}

/** Gives the choices that are left, or `undefined` if the goals contradict what is settled. */
function settle(goals: Goal[], settled: Map<Node, boolean>, budget: Budget): Choice[] | undefined {
  const choices: Choice[] = [];
  // The list grows while it is walked.
  for (const goal of goals) {
    const { node, wanted, depth } = goal;
    budget.spend();
    if (settled.get(node) === !wanted) return undefined;
    if (settled.has(node)) continue;
    settled.set(node, wanted);
    if (!('join' in node)) continue;
    if ((node.join === 'any') === wanted) choices.push({ ...goal, members: node.members });
    else goals.push(...node.members.map((it) => ({ node: it, wanted, depth: depth + 1 })));
  }
  return choices;
}

/** Gives what follows for any formula from what is settled. */
function reasonerOf(settled: Map<Node, boolean>, bags: Map<string, BagContents>, budget: Budget) {
  const known = new Map<Node, boolean | undefined>(settled);
  const valueOf = (node: Node): boolean | undefined => {
    if (known.has(node)) return known.get(node);
    budget.spend();
    let value = 'bag' in node ? bags.get(node.bag.key)?.has(node.names) : undefined;
    if ('join' in node) {
      const [values, decisive] = [node.members.map(valueOf), node.join === 'any'];
      value = values.includes(decisive)
        ? decisive
        : values.includes(undefined)
          ? undefined
          : !decisive;
    }
    known.set(node, value);
    return value;
  };
  return valueOf;
}

function search(
  goals: Goal[],
  earlier: readonly Choice[],
  settled: Map<Node, boolean>,
  budget: Budget,
): Case | undefined {
  const added = settle(goals, settled, budget);
  if (!added) return undefined;
  budget.spend(settled.size);

  const literals = [...settled];
  const memberships = literals.filter((it): it is [Node & Membership, boolean] => 'bag' in it[0]);
  const bags = new Map(
    [...groupBy(memberships, ([{ bag }]) => bag.key)].map(([key, own]) => [
      key,
      new BagContents(own),
    ]),
  );
  if (![...bags.values()].every((it) => it.isPossible)) return undefined;

  const valueOf = reasonerOf(settled, bags, budget);
  const open = [...earlier, ...added]
    .filter(({ members, wanted }) => !members.some((it) => valueOf(it) === wanted))
    .map((choice) => ({
      ...choice,
      members: choice.members.filter((it) => valueOf(it) === undefined),
    }));
  const forced = open.filter(({ members }) => members.length <= 1);
  if (forced.some(({ members }) => members.length === 0)) return undefined;
  const goalOf = ({ wanted, depth }: Choice, node: Node) => ({ node, wanted, depth: depth + 1 });
  if (forced.length > 0) {
    const others = open.filter(({ members }) => members.length > 1);
    return search(
      forced.map((it) => goalOf(it, it.members[0]!)),
      others,
      settled,
      budget,
    );
  }

  const values = findValues(
    literals.filter((it): it is [Node & Comparison, boolean] => 'variable' in it[0]),
    memberships.filter(([{ bag }]) => bag.tenant),
    budget,
  );
  // An outer choice settles more than an inner one, and so finds a contradiction sooner.
  const [choice, ...others] = open.toSorted((a, b) => a.depth - b.depth);
  if (!values || !choice) return values && { memberships, values };
  for (const member of choice.members) {
    const found = search([goalOf(choice, member)], others, new Map(settled), budget);
    if (found) return found;
  }
  return undefined;
}

/** Throws `OverBudget` if it cannot tell in time. */
export function findCase(
  holding: readonly Formula[],
  failing: readonly Formula[],
  budget: Budget,
): Case | undefined {
  if (holding.includes(false) || failing.includes(true)) return undefined;
  const goalsOf = (all: readonly Formula[], wanted: boolean) =>
    all.flatMap((node) => (typeof node === 'boolean' ? [] : { node, wanted, depth: 0 }));
  return search([...goalsOf(holding, true), ...goalsOf(failing, false)], [], new Map(), budget);
}
