import { isRecord, listOf, type Awaitable } from '../../../core/src/index.js';
import type { Persona } from '../persona.js';

/** One of the two tenants of `checkTenantIsolation`. */
export interface IsolationTenantOptions {
  /**
   * A member of this tenant alone, who may call every route: a persona, or headers with a real credential. The `tenantRoles` of
   * a persona count only in this tenant.
   */
  caller: Persona | { readonly headers: Readonly<Record<string, string>> };
  /**
   * The ids of its records, by the name of the parameter or field that takes them. Where routes use one name for several
   * kinds of record, put the segment before it in front.
   *
   * @example
   * ids: { noteId: 7, 'projects/:id': 'p1' }
   */
  ids?: Readonly<Record<string, string | number>>;
  /** Text that is in its records, and nowhere else. */
  markers: readonly string[];
  /** Headers that name this tenant where no policy says so, such as `host`. Each is also tried with the other's value. */
  headers?: Readonly<Record<string, string>>;
  /** Reads its records from your database. With it, a write counts as foreign only if this changes. */
  state?: () => Awaitable<unknown>;
}

/** What a route needs besides the ids in its path. Each value that differs between the two tenants is also tried with the other's. */
export interface IsolationRequest {
  /** For an endpoint that is called by a POST to another path, such as `/graphql`. */
  readonly path?: string;
  readonly params?: Readonly<Record<string, string | number>>;
  readonly query?: Readonly<Record<string, unknown>>;
  readonly headers?: Readonly<Record<string, string>>;
  /** It is sent as JSON. */
  readonly body?: unknown;
}

export interface IsolationOptions {
  /** Two tenants, each under the name by which requests name it. */
  tenants: Readonly<Record<string, IsolationTenantOptions>>;
  /**
   * A request that the route accepts from one tenant, by route or by handler.
   *
   * @example
   * requests: { 'POST /notes': ({ ids }) => ({ body: { text: 'Hello', projectId: ids.projectId } }) }
   */
  requests?: Readonly<
    Record<
      string,
      (tenant: {
        readonly name: string;
        readonly ids: Readonly<Record<string, string | number>>;
      }) => IsolationRequest
    >
  >;
  /** The routes, such as `GET /me`, or the handlers, such as `AuthController.login`, that are not to be called. */
  except?: readonly string[];
  /** Puts the records back after each write. Use it if one route takes away what another needs. */
  reset?: () => Awaitable<unknown>;
}

export interface Tenant extends IsolationTenantOptions {
  readonly name: string;
  readonly ids: Readonly<Record<string, string | number>>;
}

const OPTIONS = ['tenants', 'requests', 'except', 'reset'];
const TENANT_OPTIONS = ['caller', 'ids', 'markers', 'headers', 'state'];

function wrong(flaw: string): never {
  throw new TypeError(`checkTenantIsolation() ${flaw}.`);
}

function checkNames(given: object, known: readonly string[]): void {
  const unknown = Object.keys(given).find((it) => !known.includes(it));
  if (unknown) wrong(`has no option "${unknown}". Use one of: ${known.join(', ')}`);
}

/** Throws for a set-up with which the test could pass by mistake. */
export function tenantsOf(options: IsolationOptions): readonly [Tenant, Tenant] {
  const entries = Object.entries(options?.tenants ?? {});
  if (entries.length !== 2) wrong('needs exactly two tenants');
  checkNames(options, OPTIONS);
  const tenants = entries.map(([name, given]) => {
    if (!isRecord(given?.caller)) wrong(`needs a caller for the tenant "${name}"`);
    checkNames(given, TENANT_OPTIONS);
    const markers = listOf(given.markers);
    if (markers.length === 0 || !markers.every((it) => typeof it === 'string' && it.trim() !== ''))
      wrong(`needs markers for the tenant "${name}": text that is only in its records`);
    const ids = given.ids ?? {};
    for (const [key, id] of Object.entries(ids))
      if (typeof id !== 'string' && typeof id !== 'number')
        wrong(`needs text or a number as the id "${key}" of the tenant "${name}"`);
    return { ...given, name, markers, ids };
  });

  for (const tenant of tenants) {
    const others = tenants.filter((it) => it !== tenant).flatMap((it) => it.markers);
    const sent = tenants.flatMap(({ name, ids }) => [name, ...Object.values(ids).map(String)]);
    const vague = tenant.markers.find((marker) =>
      [...others, ...sent].some((it) => it.includes(marker)),
    );
    if (vague)
      wrong(
        `cannot use the marker "${vague}", which is a part of an id, a name or the other tenant's marker`,
      );
  }
  return tenants as [Tenant, Tenant];
}
