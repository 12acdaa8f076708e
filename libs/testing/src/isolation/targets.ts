// Works out, from what a route declares, the request that a tenant's own member would send to it.
import { VersioningType } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { ACCESS_OPTIONS, policyTenantsOf, type AccessOptions } from '../../../access/src/index.js';
import {
  declaredInputsOf,
  isRecord,
  type DiscoveredEndpoint,
  type Route,
} from '../../../core/src/index.js';
import {
  describeRoute,
  labelOf,
  optional,
  rulesOf,
  viewEndpoints,
  type AppLike,
  type EndpointView,
} from '../../../inspector/src/index.js';
import type { IsolationOptions, Tenant } from './options.js';

/** The values of a request. */
export interface Parts {
  readonly params: Record<string, unknown>;
  readonly query: Record<string, unknown>;
  readonly headers: Record<string, unknown>;
  readonly body?: unknown;
}

/** The way to one value of `Parts`, such as `['body', 'input', 'noteId']`. */
export type Place = readonly string[];

/** One route, ready to call. */
export interface Target {
  readonly label: string;
  readonly endpoint: DiscoveredEndpoint;
  /** The guard does not see each call of it. */
  readonly isUnwatched: boolean;
  readonly method: string;
  /** What is in braces may be left out. */
  readonly path: string;
  readonly host: string | undefined;
  readonly isRead: boolean;
  readonly partsByTenant: ReadonlyMap<Tenant, Parts>;
  /** The headers that the route is known to read. */
  readonly readHeaders: ReadonlySet<string>;
  /** Places that the handler can see, though it does not declare them, each with the value of either tenant. */
  readonly extras: readonly { readonly place: Place; valueOf(tenant: Tenant): unknown }[];
}

export const PARAMETER = /[:*]"?(\w+)"?/g;
const READS = ['GET', 'HEAD', 'OPTIONS', 'SEARCH', 'QUERY'];
const LOOKS_LIKE_ID = /(^id|Id|ID|[_-]id)s?$/;

export function withValue<T>(holder: T, [key, ...rest]: Place, value: unknown): T {
  if (key === undefined) return value as T;
  const own = (Array.isArray(holder) ? [...holder] : { ...holder }) as Record<string, unknown>;
  own[key] = withValue(own[key], rest, value);
  return own as T;
}

export const valueAt = (holder: unknown, place: Place): unknown =>
  place.reduce((it, key) => (it as Record<string, unknown> | undefined)?.[key], holder);

const lowerCased = (headers: object = {}) =>
  Object.fromEntries(
    Object.entries(headers).map(([name, it]) => [name.toLowerCase(), it as unknown]),
  );

const sourcesOf = (views: readonly EndpointView[]) =>
  views.flatMap(rulesOf).flatMap(policyTenantsOf);

function versionHeadersOf(app: AppLike, { version }: Route): Record<string, string> {
  const versioning = app.get(ApplicationConfig, { strict: false }).getVersioning();
  const [first] = version?.split(', ') ?? [];
  if (first === undefined) return {};
  if (versioning?.type === VersioningType.HEADER)
    return { [versioning.header.toLowerCase()]: first };
  return versioning?.type === VersioningType.MEDIA_TYPE
    ? { accept: `application/json;${versioning.key}${first}` }
    : {};
}

/** The routes to call, and why each of the others cannot be. */
export async function targetsOf(
  app: AppLike,
  { requests = {}, except = [] }: IsolationOptions,
  tenants: readonly Tenant[],
): Promise<{ targets: Target[]; uncovered: [label: string, why: string][] }> {
  const views = await viewEndpoints(app);
  const tenantField = optional<AccessOptions>(app, ACCESS_OPTIONS)?.tenantField;
  // A route that has forgotten its policy is likely to name the tenant as the others do.
  const sources = sourcesOf(views);
  const tenantNames = new Set([
    tenantField,
    ...sources.flatMap(({ source, field }) => [source.param, field]),
  ]);
  const tenantHeaders = sources.flatMap(({ source }) => source.header ?? []);
  const unused = new Set([...Object.keys(requests), ...except]);

  function targetOf(
    view: EndpointView,
    route: Route,
    sample: (typeof requests)[string] | undefined,
  ) {
    const { endpoint } = view.plan;
    const isHttp = endpoint.transport === 'http';
    const own = sourcesOf([view]).map(({ source }) => source);
    const samples = new Map(
      tenants.map((it) => [it, sample?.({ name: it.name, ids: it.ids }) ?? {}]),
    );
    const path = isHttp
      ? route.path.replace(/\/(:\w+)\?/g, '{/$1}')
      : samples.get(tenants[0]!)!.path;
    if (path === undefined)
      return 'It is no HTTP route. If it is called over HTTP, give it an entry with a path in requests.';
    const host = route.host?.split(', ').find((it) => !it.startsWith('/'));

    const idOf = ({ name: tenant, ids }: Tenant, name: string, segment = '') => {
      const named = (key: string) => (Object.hasOwn(ids, key) ? ids[key] : undefined);
      if (own.some(({ param }) => param === name)) return tenant;
      return (
        named(`${segment}/:${name}`) ?? named(name) ?? (tenantNames.has(name) ? tenant : undefined)
      );
    };
    const declared = isHttp ? declaredInputsOf(endpoint) : [];
    const resources = isHttp ? (view.access?.resources ?? []) : [];
    const inputs = [
      ...[...`${host ?? ''} ${path}`.matchAll(PARAMETER)].map(({ 1: name, index, input }) => ({
        place: ['params', name!],
        segment: input.slice(0, index).replace(/[{}]/g, '').split('/').at(-2),
        isNeeded: true,
      })),
      ...resources.flatMap(({ query, body }) => {
        const place = query ? ['query', query] : body && ['body', ...body.split('.')];
        return place ? { place, segment: undefined, isNeeded: true } : [];
      }),
      ...declared.flatMap(({ part, name }) =>
        name === undefined
          ? []
          : {
              place: [part, name],
              segment: undefined,
              isNeeded: part !== 'headers' && LOOKS_LIKE_ID.test(name),
            },
      ),
    ];

    const isRead = READS.includes(route.method);
    const takesBody = !isRead && declared.some(({ part }) => part === 'body');
    const partsByTenant = new Map<Tenant, Parts>();
    for (const [tenant, { params, query, headers, body }] of samples) {
      const named = Object.fromEntries(tenantHeaders.map((it) => [it, tenant.name]));
      let parts: Parts = {
        params: { ...params },
        query: { ...query },
        headers: {
          ...versionHeadersOf(app, route),
          ...named,
          ...lowerCased(tenant.headers),
          ...lowerCased(headers),
        },
        body: body === undefined && takesBody ? {} : body,
      };
      for (const { place, segment, isNeeded } of inputs) {
        const id = valueAt(parts, place) ?? idOf(tenant, place.at(-1)!, segment);
        if (id !== undefined) parts = withValue(parts, place, id);
        else if (isNeeded)
          return `It takes ${place.slice(1).join('.')}, which is not among the ids of "${tenant.name}".`;
      }
      partsByTenant.set(tenant, parts);
    }

    const [first] = partsByTenant.values();
    const open = (['query', 'body'] as const).filter(
      (part) =>
        declared.some((it) => it.part === part && it.name === undefined) &&
        (part === 'query' || (!isRead && isRecord(first!.body ?? {}))),
    );
    const names = new Set([
      // A handler that copies its body onto the record would give that record another id.
      ...Object.keys(tenants[0]!.ids).filter((it) => !it.includes('/') && !(it in first!.params)),
      ...tenantNames,
    ]);
    return {
      label: labelOf(view, route),
      endpoint,
      isUnwatched: !view.plan.guarded,
      method: isHttp ? route.method : 'POST',
      path,
      host,
      isRead,
      partsByTenant,
      readHeaders: new Set([
        ...own.flatMap(({ header }) => header ?? []),
        ...declared.flatMap(({ part, name }) => (part === 'headers' && name) || []),
      ]),
      extras: open.flatMap((part) =>
        [...names].flatMap((name) =>
          name === undefined || valueAt(first, [part, name]) !== undefined
            ? []
            : { place: [part, name], valueOf: (tenant: Tenant) => idOf(tenant, name) },
        ),
      ),
    } satisfies Target;
  }

  const [targets, uncovered]: [Target[], [string, string][]] = [[], []];
  for (const view of views) {
    const { endpoint, isHidden } = view.plan;
    for (const route of endpoint.routes) {
      const names = [labelOf(view, route), describeRoute(route), endpoint.name];
      for (const name of names) unused.delete(name);
      // The package serves no records, and a field is read through its operation.
      const isOutOfScope = isHidden || endpoint.kind === 'mount' || endpoint.kind === 'field';
      if (isOutOfScope || names.some((it) => except.includes(it))) continue;
      const sample = names.map((it) => requests[it]).find(Boolean);
      for (const method of route.method === 'ALL' ? ['GET', 'POST'] : [route.method]) {
        const target = targetOf(view, { ...route, method }, sample);
        if (typeof target === 'string') uncovered.push([names[0]!, target]);
        else targets.push({ ...target, label: names[0]! });
      }
    }
  }
  if (unused.size > 0)
    throw new TypeError(
      `checkTenantIsolation() was given names that no route or handler has: ${[...unused].join(', ')}. A route's name includes its prefix.`,
    );
  return { targets, uncovered };
}
