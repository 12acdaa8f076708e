// A value can be anything, but it matters only which others it equals, and where it lies among those that it is compared
// with. So these few values stand for all.
import { toNumeric, type Scalar } from '../../../access/src/index.js';
import type { Budget, Comparison, Variable } from './formula.js';

const isOrdering = ({ operator }: Comparison) => /^[lg]te?$/.test(operator);
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);

/** `count` values on each side of each bound. */
function valuesAround(bounds: readonly Scalar[], count: number): Scalar[] {
  const steps = upTo(count).flatMap((it) => [it, -it]);
  const numeric = bounds.flatMap((it) => toNumeric(it) ?? []);
  const sorted = [...new Set([0, ...numeric.map(Number)])].toSorted((a, b) => a - b);
  return [
    ...bounds.flatMap((it) =>
      it instanceof Date ? steps.map((step) => new Date(it.getTime() + step)) : [],
    ),
    ...numeric.flatMap((it) =>
      typeof it === 'bigint' ? steps.map((step) => it + BigInt(step)) : [],
    ),
    ...sorted.flatMap((it) => steps.map((step) => it + step * Math.max(1, Math.abs(it) / 2 ** 50))),
    ...sorted
      .slice(1)
      .flatMap((high, index) =>
        upTo(count).map((part) => sorted[index]! + ((high - sorted[index]!) * part) / (count + 1)),
      ),
  ];
}

/** The values to try for variables that are compared with each other, with those that read best first. */
export function scalarsFor(
  variables: readonly Variable[],
  comparisons: readonly Comparison[],
  isAboutTenants: boolean,
): Scalar[] {
  const fixed = comparisons.flatMap((it) => ('fixed' in it ? it.fixed : []));
  const isAboutCaller = variables.some(({ of }) => of === 'caller');
  const stem = isAboutTenants ? 'tenant' : isAboutCaller ? 'user' : 'value';
  const fresh = upTo(variables.length + fixed.length)
    .map((number) => `${stem}-${number}`)
    .filter((it) => !fixed.includes(it))
    .slice(0, variables.length);
  const flags = fixed.flatMap((it) => (typeof it === 'boolean' ? !it : []));
  const hasNumbers =
    comparisons.some(isOrdering) ||
    fixed.some((it) => typeof it !== 'string' && typeof it !== 'boolean');
  const around = hasNumbers ? valuesAround(fixed, variables.length) : [];
  return [...new Set([...flags, ...fixed, ...around, ...fresh])];
}

/** Every list that can be made of `items`, from the shortest. */
export function listsOf(items: readonly unknown[], budget: Budget): unknown[][] {
  budget.spend(2 ** items.length);
  const all = items.reduce<unknown[][]>(
    (lists, item) => [...lists, ...lists.map((it) => [...it, item])],
    [[]],
  );
  return all.toSorted((a, b) => a.length - b.length);
}
