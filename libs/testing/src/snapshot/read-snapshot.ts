// A file may have been merged or edited by hand. A part that is skipped could hide a change, so anything unknown is refused.
import { isRecord } from '../../../core/src/index.js';
import { HOOKS, VERSION, type SnapshotData } from './format.js';

type Test = (value: unknown, depth: number) => boolean;

const MAX_DEPTH = 500;

const text: Test = (value) => typeof value === 'string';
const number: Test = (value) => typeof value === 'number';
const flag: Test = (value) => typeof value === 'boolean';
const oneOf =
  (...values: unknown[]): Test =>
  (value) =>
    values.includes(value);
const either =
  (...tests: Test[]): Test =>
  (value, depth) =>
    tests.some((test) => test(value, depth));
const listOf =
  (item: Test): Test =>
  (value, depth) =>
    Array.isArray(value) && value.every((it) => item(it, depth));
const tableOf =
  (item: Test): Test =>
  (value, depth) =>
    isRecord(value) && Object.values(value).every((it) => item(it, depth));

function fields(required: Record<string, Test>, optional: Record<string, Test> = {}): Test {
  const all = new Map(Object.entries({ ...required, ...optional }));
  const names = Object.keys(required);
  return (value, depth) =>
    isRecord(value) &&
    depth < MAX_DEPTH &&
    names.every((name) => name in value) &&
    Object.entries(value).every(([name, it]) => all.get(name)?.(it, depth + 1));
}

const yes = oneOf(true);
const names = listOf(text);
const value = either(
  text,
  number,
  flag,
  fields({ date: (it) => typeof it === 'string' && !Number.isNaN(Date.parse(it)) }),
  fields({ bigint: (it) => typeof it === 'string' && /^-?\d+$/.test(it) }),
);
const ofCaller = fields({ caller: text }, { code: text });
const withOperators = (operators: string, operand: Test) =>
  operators.split(' ').map((operator) => fields({ field: text, [operator]: operand }));
const tests: Test = listOf(
  either(
    ...withOperators('is not', either(value, ofCaller, oneOf(null))),
    ...withOperators('in notIn', either(listOf(value), ofCaller)),
    ...withOperators('lt lte gt gte', either(value, ofCaller)),
    ...withOperators('one some', (it, depth) => tests(it, depth)),
  ),
);

const PLACE = { code: text, isOfRecord: yes, field: text };
const check = fields({ check: text, code: text });

function policyAmong(known: object): Test {
  const inner: Test = (it, depth) => policy(it, depth);
  const policy = either(
    oneOf('anyone', 'nobody', 'signed in'),
    fields({ policy: (name) => typeof name === 'string' && Object.hasOwn(known, name) }),
    ...['role', 'permission', 'scope'].map((kind) => fields({ [kind]: names })),
    fields({ claim: text, values: listOf(either(text, number, flag, oneOf(null))) }),
    fields({ signIn: fields({ acr: names }, { withinMs: number }) }),
    fields({ match: tests }),
    check,
    ...['anyOf', 'allOf'].map((kind) => fields({ [kind]: listOf(inner) })),
    fields({ cacheKey: text, asks: inner }),
    fields({ in: text, asks: inner }, PLACE),
  );
  return policy;
}

const snapshot = fields({
  version: number,
  schemes: tableOf(fields({ options: tableOf(either(text, flag)) }, { code: text })),
  hooks: fields({}, Object.fromEntries(HOOKS.map((name) => [name, text]))),
  families: tableOf(text),
  mayLimitCallers: flag,
  roles: tableOf(fields({ includes: names, permissions: names })),
  policies: isRecord,
  endpoints: isRecord,
});

/** The name of the first part that is not as `accessSnapshot` writes it. */
function flawIn(given: unknown): string | undefined {
  if (!snapshot(given, 0)) return 'its settings';
  const { policies, endpoints } = given as SnapshotData;
  const policy = policyAmong(policies);
  const labels = listOf((label) => typeof label === 'string' && Object.hasOwn(endpoints, label));
  const resource = fields(
    { loader: text, code: text, id: text },
    {
      within: listOf(
        fields(
          { in: text, field: text },
          { ...PLACE, of: fields({ resource: number, field: text }) },
        ),
      ),
      policy,
    },
  );
  const endpoint = fields(
    {},
    {
      isHidden: yes,
      isField: yes,
      protects: text,
      behind: labels,
      carriedBy: labels,
      inheritsCaller: yes,
      schemes: names,
      chosenBy: text,
      merge: yes,
      policies: listOf(policy),
      resources: listOf(resource),
      checks: listOf(check),
    },
  );
  const firstWrong = (table: object, test: Test) =>
    Object.entries(table).find(([, it]) => !test(it, 0))?.[0];
  return firstWrong(policies, policy) ?? firstWrong(endpoints, endpoint);
}

/** `which` is what a message calls the snapshot. */
export function readSnapshot(given: unknown, which: string): SnapshotData {
  const version = isRecord(given) ? given.version : undefined;
  if (typeof version !== 'number')
    throw new TypeError(
      `diffAccess() was given no snapshot as "${which}". Give it what accessSnapshot() resolves to, or that JSON once it is parsed.`,
    );
  if (version !== VERSION)
    throw new RangeError(
      `The snapshot "${which}" has version ${version}, which this release cannot read. Upgrade nest-gatehouse.`,
    );
  const flaw = flawIn(given);
  if (flaw === undefined) return given as SnapshotData;
  throw new TypeError(
    `The snapshot "${which}" is damaged at ${flaw}. Take it again with accessSnapshot().`,
  );
}
