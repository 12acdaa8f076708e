// The changes around an endpoint's policies whose effect no formula shows.
import { isDeepStrictEqual } from 'node:util';
import { rulesWithin } from '../../../access/src/index.js';
import { NONE } from '../../../core/src/index.js';
import type { Version } from './endpoint-comparison.js';

/** What the policies on the ways to an endpoint make use of. */
export function usesOf({ side, endpoint }: Version) {
  const gates = side
    .waysTo(endpoint)
    .flat()
    .filter(({ data }) => side.stepsOf(data).flat().length > 0);
  const rules = rulesWithin(gates.flatMap(({ data }) => side.stepsOf(data).flat()));
  const leaves = rules.flatMap((rule) => side.leafOf(rule) ?? []);
  const places = leaves.flatMap(({ place }) => place ?? []);
  return {
    schemes: new Set(gates.flatMap((it) => it.schemes)),
    hasSeveralLists: new Set(gates.map((it) => String(it.schemes.toSorted()))).size > 1,
    selectors: [...new Set(gates.flatMap(({ data }) => data.chosenBy ?? []))],
    merges: gates.some(({ data, schemes }) => data.merge && schemes.length > 1),
    hasPolicies: gates.length > 0,
    cacheKeys: leaves.flatMap(({ data }) =>
      typeof data === 'object' && 'cacheKey' in data ? data.cacheKey : [],
    ),
    places: new Set(places.map((it) => it.in)),
    recordFields: places.flatMap(({ in: place, field }) =>
      field === undefined ? [] : { place, field },
    ),
    policies: rules.flatMap(({ shape }) => (shape.kind === 'policy' && shape.name) || []),
  };
}

export type Uses = ReturnType<typeof usesOf>;

/** Changes to how callers are identified, and to who has which roles. */
export function doubtsAbout(before: Version, after: Version, was: Uses, is: Uses): string[] {
  if (!was.hasPolicies || !is.hasPolicies) return [];
  const [old, now] = [before.side.data, after.side.data];
  const schemes = [...was.schemes].filter((it) => is.schemes.has(it));
  const hasTenants = was.places.size > 0 && is.places.size > 0;
  const hooks = [
    'enrich',
    ...(hasTenants ? (['rolesIn', 'permissionsIn'] as const) : NONE),
  ] as const;
  return [
    ...schemes
      .filter((name) => !isDeepStrictEqual(old.schemes[name], now.schemes[name]))
      .map((name) => `The options or the code of the scheme "${name}" have changed.`),
    ...hooks
      .filter((name) => old.hooks[name] !== now.hooks[name])
      .map((name) => `The code of ${name} has changed.`),
    ...(isDeepStrictEqual(was.selectors, is.selectors)
      ? NONE
      : ['The code that chooses the schemes has changed.']),
    ...(is.cacheKeys.every((it) => was.cacheKeys.includes(it))
      ? NONE
      : ['The key of a cacheFor() is new or has changed, so records may share a decision.']),
    ...(was.merges === is.merges
      ? NONE
      : [`Identities are ${is.merges ? 'now' : 'no longer'} merged.`]),
  ];
}

/** The fields that keep what a handler asks `Access` about within a tenant at `from`, and do not at `to`. */
export function fieldsLost(from: Uses, to: Uses): string[] {
  const lost = from.recordFields.filter(
    (it) =>
      to.places.has(it.place) && !to.recordFields.some((other) => isDeepStrictEqual(other, it)),
  );
  return [...new Set(lost.map(({ field }) => field))];
}
