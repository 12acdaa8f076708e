// The clauses see to it that a caller with `limitTo` passes no permission off its list, and no `in()` of another tenant. These
// caps see to it that each call of such a caller meets one of those clauses at all.
import {
  haveOneCaller,
  Slot,
  type ExchangeBase,
  type Principal,
} from '../../../../core/src/index.js';
import { every } from '../combine.js';
import { predict, type Rule } from '../rule.js';
import { nextOf } from '../shadow-rule.js';
import { BY_PERMISSIONS, BY_TENANT, type Ways } from './ways.js';

/** A set of the halves of `limitTo`, with one bit for each. */
export type Limits = number;

const HALVES = [
  [1, BY_PERMISSIONS],
  [2, BY_TENANT],
] as const;

export const ALL_LIMITS: Limits = 3;

export function limitsOf(principal: Principal | undefined): Limits {
  const limit = principal?.limitTo;
  return limit ? (limit.permissions ? 1 : 0) | (limit.tenant === undefined ? 0 : 2) : 0;
}

const met = new Slot<Limits>();

/** The limits that a call is known to be within. A GraphQL field is a part of its operation. */
export function limitsMetBy(call: ExchangeBase | undefined): Limits {
  if (!call) return 0;
  const { parent } = call;
  const isPart = parent?.plan?.endpoint.transport === 'graphql' && haveOneCaller(parent, call);
  return (met.get(call) ?? 0) | (isPart ? limitsMetBy(parent) : 0);
}

export function noteLimitsMet(call: ExchangeBase, limits: Limits): void {
  met.set(call, (met.get(call) ?? 0) | limits);
}

/** Where a rule stands to the one that anchors its call. */
type Place = 'beside' | 'anchored' | 'after';

/** What every guest may do needs no right. */
const isOpen = (rule: Rule) => predict(rule) === true;

function narrowed(rule: Rule, limits: Limits, placeIn: (bit: number) => Place): Rule {
  if (isOpen(rule)) return rule;
  const left = HALVES.flatMap(([bit, ways]) =>
    limits & bit ? (ways[placeIn(bit)](rule) ?? ways.refusal(rule)) : [],
  );
  return left.length === 0 ? rule : every([...new Set(left)]);
}

/** The rule for a caller with these limits, where the app's code asks. */
export function cappedRule(rule: Rule, limits: Limits, alreadyMet: Limits): Rule {
  return limits === 0
    ? rule
    : narrowed(rule, limits, (bit) => (alreadyMet & bit ? 'after' : 'anchored'));
}

/** How one step of an endpoint decides for a caller with `limitTo`. */
export interface Cap {
  /** The limits that a call is within once it has passed this step. */
  readonly meets: Limits;
  ruleFor(limits: Limits, alreadyMet: Limits): Rule;
  /** The cap that the step would have with the shadows of the endpoint's policies in force. */
  next(): Cap;
}

/** The first rule that cannot be passed without an anchor is the cheapest to insist on. */
function anchorAmong(rules: readonly Rule[], ways: Ways): number {
  const tests = [(it: Rule) => ways.isAlwaysAnchored(it), ways.anchored, () => true];
  const indexes = tests.map((test) => rules.findIndex((it) => !isOpen(it) && test(it)));
  return indexes.find((index) => index >= 0) ?? -1;
}

/**
 * Gives a cap for each step of an endpoint. A step is given as its rules: those of the class and the method, or that of a resource.
 * A role that is asked for further in than the anchor says that the endpoint does more than the anchor covers.
 */
export function capsOf(steps: readonly (readonly Rule[])[]): Cap[] {
  const all = steps.flat();
  const anchors = new Map<number, number>(
    HALVES.map(([bit, ways]) => [bit, anchorAmong(all, ways)]),
  );
  let nextCaps: readonly Cap[] | undefined;
  return steps.map((rules, step) => {
    const first = steps.slice(0, step).flat().length;
    const isHere = (index: number) => index >= first && index < first + rules.length;
    const known = new Map<number, Rule>();
    return {
      meets: [...anchors].reduce((limits, [bit, index]) => limits | (isHere(index) ? bit : 0), 0),
      next: () => (nextCaps ??= capsOf(steps.map((it) => it.map(nextOf))))[step]!,
      ruleFor(limits, alreadyMet) {
        const placeOf =
          (index: number) =>
          (bit: number): Place => {
            const anchor = anchors.get(bit)!;
            if (index < anchor) return 'beside';
            return alreadyMet & bit || (index > anchor && isHere(anchor)) ? 'after' : 'anchored';
          };
        const key = limits * (ALL_LIMITS + 1) + alreadyMet;
        if (!known.has(key))
          known.set(
            key,
            every(rules.map((it, index) => narrowed(it, limits, placeOf(first + index)))),
          );
        return known.get(key)!;
      },
    };
  });
}
