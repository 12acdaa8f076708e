import type {
  Duration,
  Hook,
  PermissionName,
  PolicyName,
  RoleName,
} from '../../../core/src/index.js';
import type { Match } from './match.js';
import type { PolicyContext, SignedInContext, Verdict } from './requirement.js';
import type { TenantLocation, TenantOptions } from './roles.js';

/** A policy that can be applied to a resource of type `R`. */
export interface PolicyFor<R> {
  /** For the type checker only. */
  readonly appliesTo: (resource: R) => void;
}

/** A policy, or the name of one. */
export type PolicyRef<R = unknown> = PolicyName | PolicyFor<R>;

export type ClaimValue = string | number | boolean;

export interface CheckOptions<C = PolicyContext> {
  /**
   * The same rule as a condition for a query, for `Access.where`. It can have any shape that your query code
   * understands. `true` stands for all items, and `false` for none.
   */
  where?: Hook<'where', [context: Omit<C, 'resource'>], object | string | boolean>;
}

/** A member of a numeric enum becomes text, as it is in a principal. */
const asText = (name: string | number) =>
  Number.isSafeInteger(name) ? String(name) : (name as string);

/** What `policy().authentication()` asks of the caller's last sign-in. */
export interface AuthenticationOptions {
  /** How long ago it may have been. */
  within?: Duration;
  /** The provider's name for how strong it has to have been, or several names of which one is enough. */
  acr?: string | readonly string[];
}

export type Clause =
  | { kind: 'role'; roles: readonly string[] }
  | { kind: 'permission'; permissions: readonly string[] }
  | { kind: 'scope'; scopes: readonly string[] }
  | { kind: 'claim'; name: string; values: readonly ClaimValue[] }
  | {
      kind: 'check';
      name: string;
      check: Hook<'check', [PolicyContext], Verdict>;
      options: CheckOptions;
    }
  | { kind: 'authentication'; options: AuthenticationOptions }
  | { kind: 'match'; match: unknown }
  | { kind: 'require'; requirement: object }
  | { kind: 'shadow'; current: PolicyFor<never>; next: PolicyRef<never> }
  | { kind: 'anyOf' | 'allOf'; policies: readonly PolicyRef<never>[] };

export interface PolicySpec {
  readonly clauses: readonly Clause[];
  /** With `asMembers`, the members of `anyOf` or `allOf` each decide on guests. */
  readonly guests: 'no' | 'yes' | 'asMembers';
  readonly cache?: { readonly ttl: Duration; readonly key?: (resource: never) => string };
  readonly remedy?: string;
  /** The arguments of `in()`. More than one stops the boot. */
  readonly tenants?: readonly (readonly [TenantLocation, TenantOptions])[];
}

/** An immutable list of demands, all of which must hold. Each method returns a new policy. */
export class Policy<R = unknown> implements PolicyFor<R> {
  declare readonly appliesTo: (resource: R) => void;
  /** @internal */
  readonly spec: PolicySpec;

  /** @internal */
  constructor(spec: PolicySpec) {
    this.spec = Object.freeze(spec);
    Object.freeze(this);
  }

  /** The caller has any one of these roles, or a role that includes one. */
  role(...roles: RoleName[]): Policy<R> {
    return this.and({ kind: 'role', roles: roles.map(asText) });
  }

  /** The caller's roles have all of these permissions between them, as `AccessModule`'s `roles` say. */
  permission(...permissions: PermissionName[]): Policy<R> {
    return this.and({ kind: 'permission', permissions: permissions.map(asText) });
  }

  /**
   * Decides every role and permission of this policy, and of those within it, by `rolesIn` for the tenant that the
   * request names. The caller's global roles do not count, and the caller needs at least one role in the tenant. With
   * `tenantField`, a record has to belong to that tenant too.
   *
   * @example
   * policy().permission('mission:write').in({ param: 'org' })
   */
  in(tenant: TenantLocation, options: TenantOptions = {}): Policy<R> {
    return new Policy({ ...this.spec, tenants: [...(this.spec.tenants ?? []), [tenant, options]] });
  }

  /** The caller has all of these scopes. */
  scope(...scopes: string[]): Policy<R> {
    return this.and({ kind: 'scope', scopes });
  }

  /**
   * The claim equals or lists one of `values`. If no value is given, the claim has to be present
   * and not `false`.
   */
  claim(name: string, ...values: ClaimValue[]): Policy<R> {
    return this.and({ kind: 'claim', name, values });
  }

  /**
   * Asks for a recent or a strong sign-in. A caller who has none is asked to sign in again (RFC 9470).
   *
   * @example
   * policy().authentication({ within: '5m', acr: 'mfa' })
   */
  authentication(options: AuthenticationOptions): Policy<R> {
    return this.and({ kind: 'authentication', options });
  }

  /**
   * The record is like this. The same rule decides on one record, filters a list, and gives the condition for a query.
   *
   * @example
   * policy<Doc>().match({ ownerId: fromCaller('id'), status: { in: ['draft', 'published'] } })
   */
  match(match: Match<R>): Policy<R> {
    return this.and({ kind: 'match', match });
  }

  /**
   * Holds if `check` returns `true`. It is a function, or an injectable class with a `check()`
   * method. `name` is for the log.
   */
  check(
    name: string,
    check: Hook<'check', [context: PolicyContext<R>], Verdict>,
    options: CheckOptions = {},
  ): Policy<R> {
    return this.and({
      kind: 'check',
      name,
      options,
      check: check as Hook<'check', [PolicyContext], Verdict>,
    });
  }

  /**
   * Holds if one of the requirement's handlers grants it and none vetoes. If the requirement has a
   * `describe()` method, that names it in the log.
   */
  require(requirement: object): Policy<R> {
    return this.and({ kind: 'require', requirement });
  }

  /** Lets guests reach the policy's checks. Call it before `check()`, whose `principal` may then be `undefined`. */
  allowGuests(): Policy<R> {
    return new Policy({ ...this.spec, guests: 'yes' });
  }

  /**
   * Keeps the decision for each caller and resource. A resource is told from others by its JSON,
   * or by `key`. Give the policy a name in `policies` to share its decisions between instances.
   */
  cacheFor(ttl: Duration, options: { key?: (resource: R) => string } = {}): Policy<R> {
    return new Policy({ ...this.spec, cache: { ttl, key: options.key } });
  }

  /** Sends a signed-in caller whom this policy denies to `path`, such as the terms to accept. */
  remedy(path: string): Policy<R> {
    return new Policy({ ...this.spec, remedy: path });
  }

  /**
   * Decides as this policy does. Once the call is over, it also tries `next` in this policy's place, and reports to
   * `onDivergence` where that would have decided otherwise.
   *
   * @example
   * policy().role('editor').shadow(policy().permission('page:write'))
   */
  shadow(next: PolicyRef<R>): Policy<R> {
    return new Policy({ clauses: [{ kind: 'shadow', current: this, next }], guests: 'asMembers' });
  }

  private and(clause: Clause): Policy<R> {
    const { clauses, guests } = this.spec;
    return new Policy({
      ...this.spec,
      clauses: [...clauses, clause],
      guests: guests === 'yes' ? 'yes' : 'no',
    });
  }
}

/** A policy that allows no guests, so that its checks always have a principal. */
export interface SignedInPolicy<R = unknown> extends Policy<R> {
  role(...roles: RoleName[]): SignedInPolicy<R>;
  permission(...permissions: PermissionName[]): SignedInPolicy<R>;
  in(tenant: TenantLocation, options?: TenantOptions): SignedInPolicy<R>;
  match(match: Match<R>): SignedInPolicy<R>;
  scope(...scopes: string[]): SignedInPolicy<R>;
  claim(name: string, ...values: ClaimValue[]): SignedInPolicy<R>;
  authentication(options: AuthenticationOptions): SignedInPolicy<R>;
  check(
    name: string,
    check: Hook<'check', [context: SignedInContext<R>], Verdict>,
    options?: CheckOptions<SignedInContext>,
  ): SignedInPolicy<R>;
  require(requirement: object): SignedInPolicy<R>;
  cacheFor(ttl: Duration, options?: { key?: (resource: R) => string }): SignedInPolicy<R>;
  remedy(path: string): SignedInPolicy<R>;
  shadow(next: PolicyRef<R>): SignedInPolicy<R>;
}

/**
 * Starts a policy. By itself it asks for a signed-in caller.
 *
 * @example
 * const canEdit = policy<Mission>().check('owner', ({ principal, resource }) => resource.owner === principal.id);
 */
export function policy<R = unknown>(): SignedInPolicy<R> {
  return new Policy({ clauses: [], guests: 'no' });
}

/**
 * Holds when one of the policies does. They are tried in order.
 *
 * @example
 * const canSee = anyOf(policy().role('admin'), policy().scope('missions:read'));
 */
export function anyOf<R = unknown>(...policies: PolicyRef<R>[]): SignedInPolicy<R> {
  return new Policy({ clauses: [{ kind: 'anyOf', policies }], guests: 'asMembers' });
}

/**
 * Holds when all of the policies do. They are tried in order.
 *
 * @example
 * const canLaunch = allOf('commander', policy().scope('missions:launch'));
 */
export function allOf<R = unknown>(...policies: PolicyRef<R>[]): SignedInPolicy<R> {
  return new Policy({ clauses: [{ kind: 'allOf', policies }], guests: 'asMembers' });
}
