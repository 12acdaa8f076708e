import type { Type } from '@nestjs/common';
import type {
  ActingIdentity,
  Duration,
  EndpointFilter,
  Exchange,
  GuardOptions,
  Hook,
  Identity,
  IdentityInput,
  PermissionName,
  Principal,
  SchemeName,
} from '../../../core/src/index.js';
import type { Store } from '../../../store/src/index.js';
import type { AuditOptions, DivergenceEvent } from './decision-events.js';
import type { AuthorizeOptions } from './marks.js';
import type { PolicyFor, PolicyRef } from './policy.js';
import type { RequirementHandler } from './requirement.js';
import type { RoleDefinitions } from './roles.js';
import type { SchemeSource } from './scheme-context.js';

/** Makes the policy for one name of a family. It gets what stands for the `*`. */
export type PolicyProvider =
  | ((member: string) => PolicyFor<never> | undefined)
  | Type<{ provide(member: string): PolicyFor<never> | undefined }>;

export interface DevBypassOptions {
  /** `'debugger'` holds only while Node's inspector is open. */
  enabled: boolean | 'debugger';
  /** Who is signed in when no credential is sent. */
  user: ActingIdentity;
  /** Lets `user` pass every policy. */
  skipPolicies?: boolean;
  /** Also serves callers that are not on loopback, or that come through a proxy. */
  allowRemote?: boolean;
}

export type AuthenticationEvent =
  | {
      readonly type: 'signIn';
      readonly scheme: string;
      readonly identity: Identity;
      readonly exchange: Exchange;
    }
  | {
      readonly type: 'signOut';
      readonly scheme: string;
      readonly identity: Identity | undefined;
      readonly exchange: Exchange;
    }
  | {
      /** A session has ended other than by its own sign-out. */
      readonly type: 'sessionEnd';
      readonly scheme: string;
      /** A later release may add causes. */
      readonly cause:
        'revoked' | 'providerLogout' | 'replaced' | 'maxSessions' | 'expired' | 'tokensEnded';
      /** Whose session it was. It has only the id, and the actor if there is one. */
      readonly identity: Identity;
      /** As `listSessions` gives it. It is `undefined` if a scheme of your own has ended all of a user's sessions. */
      readonly sessionId: string | undefined;
      /** The request that ended it, which may be someone else's. In a job, it is an empty one. */
      readonly exchange: Exchange;
    }
  | {
      readonly type: 'failure';
      readonly scheme: string;
      readonly reason: string;
      readonly exchange: Exchange;
    };

export interface AccessOptions extends GuardOptions {
  /** The ways in which a caller can be identified, each under a name of your choice. */
  schemes?: Readonly<Record<string, SchemeSource>>;
  /** The schemes to try where no mark names any. By default, all that are not `explicitOnly`, in the order of `schemes`. */
  defaultSchemes?:
    readonly SchemeName[] | Hook<'select', [exchange: Exchange], string | readonly string[]>;
  /** Runs every scheme and joins the identities, on each endpoint whose marks do not say otherwise. */
  merge?: boolean;
  /** By name. A name that ends in `*`, such as `permission:*`, takes a provider for its family. */
  policies?: Readonly<Record<string, PolicyFor<never> | PolicyProvider>>;
  /**
   * What each role includes and permits. Once it is set, a policy can ask only for these roles and permissions.
   *
   * @example
   * roles: { admin: { includes: ['editor'] }, editor: { permissions: ['page:write'] } }
   */
  roles?: RoleDefinitions;
  /** The caller's roles in one tenant, for policies with `in()`. `tenant` is text from the request. */
  rolesIn?: Hook<
    'rolesIn',
    [principal: Principal, tenant: string],
    readonly (string | number)[] | null | undefined
  >;
  /**
   * Every permission that the app has. Once it is set, roles and policies can name only these, and `'doc:*'` grants all that begin
   * with `doc:`.
   *
   * @example
   * permissions: ['doc:read', 'doc:write']
   */
  permissions?: readonly PermissionName[];
  /**
   * The caller's permissions in one tenant, for roles that customers edit. They count beside those of the roles that `rolesIn`
   * gives. It needs `permissions`.
   */
  permissionsIn?: Hook<
    'permissionsIn',
    [principal: Principal, tenant: string],
    readonly (string | number)[] | null | undefined
  >;
  /** Keeps what `rolesIn` and `permissionsIn` returned, for each caller and tenant. `Access.forget()` clears it. */
  rolesInCacheFor?: Duration;
  /**
   * The field in which each record names its tenant, such as `'orgId'`. A record that is decided on under a policy with `in()`, be
   * that its own, its route's or its class's, then has to belong to that tenant.
   */
  tenantField?: string;
  /** Requirement handlers that are not providers of any module. */
  handlers?: readonly Type<RequirementHandler<never, never>>[];
  /** What a bare `@Authorize()` asks for. By default, a signed-in caller. */
  defaultPolicy?: PolicyRef;
  /** For endpoints with no mark: a policy, or `'anonymous'`. By default, a signed-in caller. */
  // oxlint-disable-next-line typescript/no-redundant-type-constituents -- The app can narrow the names.
  fallback?: PolicyRef | 'anonymous';
  /**
   * Endpoints to treat as if they had `@AllowAnonymous()`: those of a class, or those that pass a filter.
   *
   * @example
   * anonymous: [HealthController, hasMetadata('isPublic')]
   */
  anonymous?: readonly (Type | EndpointFilter)[];
  /**
   * Adds roles, scopes and claims to each signed-in caller. Throwing `UnauthorizedException` refuses the
   * credential. Anything but an `HttpException` under 500 gives 503.
   */
  enrich?: Hook<
    'enrich',
    [principal: Principal, exchange: Exchange],
    Omit<IdentityInput, 'id'> | null | undefined
  >;
  /**
   * Keeps what `enrich` returned, for each caller. A result for which it read the request is not kept, and neither is
   * one that holds an instance of a class. `Access.forget()` clears it.
   */
  enrichCacheFor?: Duration;
  /** Can answer a refusal, on each endpoint whose marks have no `onDenied` of their own. */
  onDenied?: AuthorizeOptions['onDenied'];
  /**
   * Can answer the 404 of `@RequireResource`, with `exchange.respond()` or by throwing. It is not told whether the resource
   * is missing or hidden, so the two look alike.
   */
  onNotFound?: Hook<
    'onNotFound',
    [exchange: Exchange, wanted: { readonly id: string; readonly loader: unknown }],
    void
  >;
  /** For cached decisions, `enrichCacheFor` and `rolesInCacheFor`. By default, 16 MiB of memory. */
  store?: Store;
  /** Names this build of the app, so that it uses no decision that another build has cached in the `store`. */
  version?: string;
  /** The time limit of each scheme, check, handler, loader, `enrich`, `rolesIn`, `permissionsIn` and required `onDecision`. @default '10s' */
  timeout?: Duration;
  /** Hears of sign-ins, sign-outs, other ends of sessions, and refused credentials. */
  onEvent?: Hook<'onEvent', [event: AuthenticationEvent], unknown>;
  /**
   * Hears of every policy decision, for an audit trail.
   *
   * @example
   * onDecision: { listener: ({ entry }) => auditLog.insert(entry), required: true }
   */
  onDecision?: AuditOptions['listener'] | AuditOptions;
  /** Hears where a policy's `shadow()` would have decided otherwise. */
  onDivergence?: Hook<'onDivergence', [event: DivergenceEvent], unknown>;
  /** Has the `tools/list` of an MCP server leave out the tools that the caller's roles, permissions, scopes or claims do not allow. */
  filterMcpTools?: boolean;
  /** Puts the reasons of a refusal in its response. It stops the boot outside development. */
  explain?: boolean;
  /** Signs in a fixed user when no credential is sent. It stops the boot outside development. */
  devBypass?: DevBypassOptions;
}

export const ACCESS_OPTIONS = Symbol('AccessOptions');
export const MODULE = 'AccessModule';
