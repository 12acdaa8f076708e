import { isDeepStrictEqual } from 'node:util';
import type { PolicyData } from '../../../access/src/index.js';
import { covers, isRecord } from '../../../core/src/index.js';
import type { AccessSnapshot, EndpointData, SnapshotData } from '../snapshot/format.js';
import { readSnapshot } from '../snapshot/read-snapshot.js';
import { groupBy } from './bags.js';
import type { AccessChange } from './change.js';
import { classify, finding, type Finding } from './classify.js';
import { usesOf } from './doubts.js';
import { EndpointComparison, USUAL_CALLERS, type Version } from './endpoint-comparison.js';
import { Formulas, MAX_STEPS, OverBudget } from './formula.js';
import { Side } from './side.js';

const NOBODY: EndpointData = { isHidden: true };
const TOO_LARGE = `Its policies could not be compared within ${MAX_STEPS.toLocaleString('en')} steps.`;

function claimValuesIn(snapshots: readonly SnapshotData[]): Map<string, string[]> {
  const claims: { claim: string; values: unknown[] }[] = [];
  const visit = (value: unknown): void => {
    if (isRecord(value) && typeof value.claim === 'string' && Array.isArray(value.values))
      claims.push(value as (typeof claims)[number]);
    else if (typeof value === 'object' && value !== null) Object.values(value).forEach(visit);
  };
  visit(snapshots.map(({ policies, endpoints }) => [policies, endpoints]));
  const byName = [...groupBy(claims, (it) => it.claim)];
  return new Map(
    byName.map(([name, all]) => [
      name,
      [...new Set(all.flatMap(({ values }) => values.map((it) => JSON.stringify(it))))],
    ]),
  );
}

/** For each endpoint of `after`, its name in `before`. A handler that has been renamed is known by its route. */
function earlierNamesOf(before: SnapshotData, after: SnapshotData): Map<string, string> {
  const routeOf = (label: string) => label.slice(0, label.lastIndexOf(' ('));
  const onlyIn = (own: SnapshotData, other: SnapshotData) =>
    groupBy(
      Object.keys(own.endpoints).filter((it) => !(it in other.endpoints)),
      routeOf,
    );
  const gone = onlyIn(before, after);
  const kept = Object.keys(after.endpoints).filter((it) => it in before.endpoints);
  const renamed = [...onlyIn(after, before)].flatMap(([route, labels]) =>
    labels.length === 1 && gone.get(route)?.length === 1
      ? [[labels[0]!, gone.get(route)![0]!] as const]
      : [],
  );
  return new Map([...kept.map((it) => [it, it] as const), ...renamed]);
}

/** What guards a path that has no `protectPaths` of its own. */
function unprotected(side: Side, path: string): Version {
  const behind = Object.entries(side.data.endpoints).flatMap(([label, { protects }]) =>
    protects !== undefined && covers(protects, path) ? label : [],
  );
  return { side, endpoint: { behind } };
}

/** A named policy as the app's code asks for it: with a record, and for a caller of any scheme. */
function askedFor(side: Side, name: string): Version {
  const policy: PolicyData = { policy: name };
  return {
    side,
    endpoint: { schemes: [''], resources: [{ loader: '', code: '', id: '', policy }] },
  };
}

/**
 * How access has changed between two snapshots, over all possible callers and records. An endpoint is left out only if just the
 * same callers get in. It throws if a snapshot is damaged.
 *
 * @example
 * const changes = diffAccess(committed, await accessSnapshot(app));
 */
export function diffAccess(before: AccessSnapshot, after: AccessSnapshot): AccessChange[] {
  const [old, now] = [
    new Side(readSnapshot(before, 'before')),
    new Side(readSnapshot(after, 'after')),
  ];
  const [formulas, claimValues] = [new Formulas(), claimValuesIn([old.data, now.data])];
  const hasSameSettings = isDeepStrictEqual(
    { ...old.data, endpoints: {} },
    { ...now.data, endpoints: {} },
  );
  const withinBudget = (work: (it: EndpointComparison) => Finding | undefined) => {
    try {
      return work(new EndpointComparison(formulas, claimValues));
    } catch (error) {
      if (error instanceof OverBudget) return finding('unknown', undefined, [TOO_LARGE]);
      throw error;
    }
  };
  const compare = (was: Version, is: Version) =>
    hasSameSettings && isDeepStrictEqual(old.waysTo(was.endpoint), now.waysTo(is.endpoint))
      ? undefined
      : withinBudget((comparison) => classify(was, is, comparison));
  const alone = (change: 'added' | 'removed', version: Version) =>
    withinBudget((comparison) =>
      finding(change, comparison.find(version, { ...version, endpoint: NOBODY }, USUAL_CALLERS)),
    );

  const changes: AccessChange[] = [];
  /** For each named policy, how the endpoints that have it have changed. */
  const shownAs = new Map<string, Set<AccessChange['change']>>();
  function report(endpoint: string, found: Finding | undefined, version?: Version) {
    if (!found) return;
    changes.push({ endpoint, ...found });
    for (const name of version ? usesOf(version).policies : [])
      shownAs.set(name, new Set(shownAs.get(name)).add(found.change));
  }

  const earlierNames = earlierNamesOf(old.data, now.data);
  for (const [label, endpoint] of Object.entries(now.data.endpoints)) {
    const [is, earlier] = [{ side: now, endpoint }, earlierNames.get(label)];
    if (earlier !== undefined)
      report(label, compare({ side: old, endpoint: old.data.endpoints[earlier]! }, is), is);
    else if (endpoint.protects !== undefined)
      report(label, compare(unprotected(old, endpoint.protects), is));
    else report(label, alone('added', is));
  }
  const kept = new Set(earlierNames.values());
  for (const [label, endpoint] of Object.entries(old.data.endpoints)) {
    const [was, { protects }] = [{ side: old, endpoint }, endpoint];
    // What a protected path serves is still there.
    if (!kept.has(label))
      report(
        label,
        protects === undefined ? alone('removed', was) : compare(was, unprotected(now, protects)),
      );
  }

  // The app's code may ask for any named policy, whatever the endpoints do with it.
  const namesIn = ({ data }: Side) =>
    Object.keys(data.policies).filter((it) => !it.startsWith('#'));
  const gone = namesIn(old).filter((name) => !Object.hasOwn(now.data.policies, name));
  const ofEndpoints = new Set(
    Object.values(now.data.endpoints).flatMap((endpoint) =>
      hasSameSettings ? [] : usesOf({ side: now, endpoint }).policies,
    ),
  );
  for (const name of namesIn(now)) {
    const is = askedFor(now, name);
    if (Object.hasOwn(old.data.policies, name)) {
      const found = compare(askedFor(old, name), is);
      if (found && !shownAs.get(name)?.has(found.change)) report(`policy "${name}"`, found);
    } else if (!ofEndpoints.has(name) && gone.every((it) => compare(askedFor(old, it), is)))
      report(`policy "${name}"`, alone('added', is));
  }
  for (const [name, code] of Object.entries(now.data.families))
    if ((old.data.families[name] ?? code) !== code)
      report(
        `policy "${name}"`,
        finding('unknown', undefined, ['The code of this family has changed.']),
      );
  return changes;
}
