// Turns a case that the search has found into a caller, a record and a few sentences.
import { toTenantName } from '../../../core/src/index.js';
import type { Persona } from '../persona.js';
import { BagContents, groupBy } from './bags.js';
import { ANSWERS, IS_MEMBER, SIGN_IN, type Callers } from './endpoint-formula.js';
import { factsIn, type Bag, type Formula, type Variable } from './formula.js';
import type { Path } from './match-formula.js';
import type { Case } from './search.js';
import { membershipsByTenant, type Values } from './values.js';

export interface Example {
  readonly example: Persona | null;
  readonly tenant?: string;
  readonly record?: Record<string, unknown>;
  /** What else has to be so. */
  readonly conditions: readonly string[];
}

type Fields = Record<string | number, unknown>;

/** JSON, but for a bigint too. */
export const show = (value: unknown): string =>
  JSON.stringify(value, (_key, it: unknown) => (typeof it === 'bigint' ? String(it) : it));

function withoutEmpty<T extends object>(fields: T): T {
  const isEmpty = (it: unknown) =>
    it === undefined || it === null || (Array.isArray(it) && it.length === 0);
  return Object.fromEntries(Object.entries(fields).filter(([, it]) => !isEmpty(it))) as T;
}

/** Each record has every field that a policy reads, since a missing relation would be an error. */
function recordsOf(fields: readonly Variable[], values: Values): Map<string, Fields> {
  const paths = fields.map((it) => it.path!);
  const childOf = (path: Path) =>
    paths.find((it) => it.length > path.length && path.every((part, index) => part === it[index]));
  const records = new Map<string, Fields>();
  for (const variable of fields.toSorted((a, b) => a.path!.length - b.path!.length)) {
    const [name, ...way] = variable.path!;
    if (!records.has(String(name))) records.set(String(name), {});
    const holder = way
      .slice(0, -1)
      .reduce<Fields | undefined>((it, part) => it?.[part] as Fields, records.get(String(name)));
    const [key, value, child] = [
      way.at(-1)!,
      values.get(variable) ?? null,
      childOf(variable.path!),
    ];
    if (!holder || (value === null && typeof key === 'number')) continue;
    const isList = typeof child?.[way.length + 1] === 'number';
    holder[key] = isList ? [] : value !== null && (child || typeof key === 'number') ? {} : value;
  }
  const withoutGaps = (value: unknown): unknown => {
    if (Array.isArray(value)) return Object.values(value).map(withoutGaps);
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    return Object.fromEntries(Object.entries(value).map(([key, it]) => [key, withoutGaps(it)]));
  };
  return new Map([...records].map(([name, it]) => [name, withoutGaps(it) as Fields]));
}

function answersOf({ memberships }: Case, isGuest: boolean): string[] {
  return memberships.flatMap(([{ bag, names }, holds]) => {
    if (bag !== ANSWERS) return [];
    const [title, about] = names[0]!.split(/\n(?=[^\n]*$)/) as [string, string];
    const isForGuest = (JSON.parse(about) as unknown[])[2] === null;
    if (title.startsWith('loader ')) return holds ? [] : `the ${title} finds nothing`;
    return `the ${title} ${holds ? 'agrees' : 'refuses'}${isForGuest && !isGuest ? ' for a guest' : ''}`;
  });
}

/** `formulas` are the two that were compared. `scheme` is the one that knows the caller, and is unset if all do. */
export function exampleOf(
  found: Case,
  formulas: readonly Formula[],
  { limits }: Callers,
  { isGuest = false, scheme }: { isGuest?: boolean; scheme?: string },
): Example {
  const { memberships, values } = found;
  const bags = [...groupBy(memberships, ([{ bag }]) => bag.key).values()].map((literals) => ({
    ...literals[0]![0].bag,
    names: new BagContents(literals).example(),
  }));
  const namesIn = (of: Bag['of']) => bags.filter((it) => it.of === of).flatMap((it) => it.names);
  const valuesOf = (of: Variable['of']) => [...values].filter(([variable]) => variable.of === of);
  const ofCaller = Object.fromEntries(valuesOf('caller').map(([{ name }, value]) => [name, value]));
  const claims = bags
    .filter(({ of, names }) => of === 'claim' && names.length > 0)
    .map(({ name, names }) => {
      const all = names.map((it) => JSON.parse(it) as unknown);
      return [name!, all.length === 1 ? all[0] : all];
    });

  const byTenant = [
    ...membershipsByTenant(
      memberships.filter(([{ bag }]) => bag.tenant),
      values,
    ),
  ]
    .map(([tenant, contents]) => ({ tenant: String(tenant), names: contents.example() }))
    .filter(({ names }) => names.length > 0);
  const inTenants = (kind: string) => [
    ...new Set(
      byTenant.flatMap(({ names }) =>
        names.flatMap((it) => (it.startsWith(kind) ? it.slice(kind.length) : [])),
      ),
    ),
  ];
  const isBareMember = byTenant.some(({ names }) => names.every((it) => it === IS_MEMBER));
  const tenants = valuesOf('tenant').map(
    ([{ name }, value]) => [name, toTenantName(value)] as const,
  );
  const tenantNames = new Set([...tenants.map(([, it]) => it), ...byTenant.map((it) => it.tenant)]);
  const [tenant] = tenantNames;

  const fields = factsIn(formulas).flatMap((it) =>
    'variable' in it && it.variable.path ? it.variable : [],
  );
  const records = [
    ...recordsOf([...new Set([...fields, ...valuesOf('field').map(([it]) => it)])], values),
  ];
  const isAboutSignIn = ([name]: readonly [string, unknown]) => name.startsWith(SIGN_IN);
  const [first, ...others] = records.filter((it) => !isAboutSignIn(it));

  const persona = withoutEmpty({
    id: 'someone',
    ...ofCaller,
    scheme: scheme || undefined,
    roles: namesIn('roles'),
    scopes: namesIn('scopes'),
    claims: claims.length > 0 ? (Object.fromEntries(claims) as object) : undefined,
    tenantRoles: [...inTenants('role '), ...(isBareMember ? ['any role'] : [])],
    tenantPermissions: inTenants('permission '),
    limitTo:
      limits === 0
        ? undefined
        : {
            ...(limits & 1 && { permissions: namesIn('limit') }),
            ...(limits & 2 && {
              tenant: toTenantName(valuesOf('limit')[0]?.[1]) ?? 'another-tenant',
            }),
          },
  });
  const conditions = [
    ...answersOf(found, isGuest),
    ...valuesOf('computed').map(([{ name }, value]) => `fromCaller(${name}) gives ${show(value)}`),
    ...(tenantNames.size > 1 || tenants.some(([, it]) => it === undefined)
      ? [
          ...tenants.map(([place, name]) => `${place} names ${name ?? 'no tenant'}`),
          ...byTenant.map(
            (it) =>
              `in ${it.tenant} the caller has ${it.names.filter((name) => name !== IS_MEMBER).join(' and ') || 'any role'}`,
          ),
          'the caller has nothing in any other tenant',
        ]
      : []),
    ...others.map(([name, record]) => `${name.replace(/ [^()]*$/, '')} loads ${show(record)}`),
    ...(isGuest ? [] : records.filter(isAboutSignIn)).map(
      ([, signIn]) => `the caller's sign-in, with its age in milliseconds, is ${show(signIn)}`,
    ),
  ];
  return {
    example: isGuest ? null : persona,
    ...(tenantNames.size === 1 && tenant !== undefined && { tenant }),
    ...(first && { record: first[1] }),
    conditions: [...new Set(conditions)],
  };
}
