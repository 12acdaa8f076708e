// How the options of the module, of its marks and of every scheme are read.
import {
  GUARD_FIELDS,
  isRecord,
  isRole,
  kind,
  tidySetting,
  type Fields,
  type IdentityInput,
  type Kind,
  type Setting,
} from '../../../core/src/index.js';
import type { AuditOptions } from './decision-events.js';
import type { AuthorizeOptions, ResourceMark } from './marks.js';
import type { AccessOptions, DevBypassOptions } from './options.js';
import type { RoleDefinition, TenantOptions } from './roles.js';
import type { CredentialSource, OriginOptions } from './scheme-context.js';
import type { SchemeOptions } from './scheme.js';

/** Roles, scopes and the like are compared with what a credential says, and so are taken as they are. */
export const exactNames = kind.oneOrMore(kind.exactName);

const fieldName: Kind<string> = {
  name: 'name',
  read(value, place) {
    const tidy = tidySetting(value);
    if (typeof tidy !== 'string' || !/^[\w$]+$/.test(tidy))
      place.refuse(
        value,
        'is not the name of a field',
        "Name a field of the record itself, such as 'orgId'.",
      );
    return tidy;
  },
};

export const tenantOptions = kind.group<TenantOptions>()(
  { field: kind.orFalse(fieldName) },
  { title: 'in()' },
);

const policyRef = kind.unless((it): it is object => typeof it !== 'string', kind.name);

/** A list of a role's. An import that is circular leaves `undefined` in it. */
function roleList(item: Kind<string>): Kind<readonly (string | number)[], string[]> {
  return {
    name: 'one or more',
    item,
    read(value, place) {
      if (Array.isArray(value) && value.every((it) => isRole(it) && it !== ''))
        return value.map((it) => item.read(String(it), place));
      place.refuseUnseen(
        'is not a list of names',
        'If they are imported, look for a circular import.',
      );
      return [];
    },
  };
}

const role = kind.group<RoleDefinition>()(
  { includes: roleList(kind.exactName), permissions: roleList(kind.exactName) },
  { title: 'a role' },
);

export const IDENTITY_FIELDS = {
  id: kind.exactName,
  issuer: kind.code as Kind<unknown>,
  name: kind.name,
  roles: exactNames,
  scopes: exactNames,
  claims: kind.code,
  actor: kind.code as Kind<unknown>,
  limitTo: kind.group<NonNullable<IdentityInput['limitTo']>>()({
    permissions: roleList(kind.exactName),
    tenant: kind.code as Kind<unknown>,
  }),
} satisfies Fields<IdentityInput>;

const devBypass = kind.group<DevBypassOptions>()({
  enabled: kind.unless((it) => typeof it === 'boolean', kind.choice('debugger')),
  // It may be a whole user record, of which only the known fields are used.
  user: kind.code,
  skipPolicies: kind.flag,
  allowRemote: kind.flag,
});

const isSwitchedOff = (options: unknown): options is never =>
  !options || [false, undefined].includes((options as { enabled?: false }).enabled);

const audit = kind.group<AuditOptions>()(
  { listener: kind.code, required: kind.strictFlag },
  { required: ['listener'] },
);

const isNoGroup = (value: unknown): value is AuditOptions['listener'] => !isRecord(value);

export const accessOptions = kind.group<AccessOptions>()({
  schemes: kind.code,
  defaultSchemes: kind.orCode(kind.list(kind.name)),
  merge: kind.flag,
  policies: kind.code,
  roles: kind.table(role, (name) => `The role "${name}"`),
  rolesIn: kind.code,
  permissions: roleList(kind.exactName),
  permissionsIn: kind.code,
  rolesInCacheFor: kind.duration(),
  tenantField: fieldName,
  handlers: kind.code,
  defaultPolicy: policyRef,
  fallback: policyRef,
  anonymous: kind.code,
  enrich: kind.code,
  enrichCacheFor: kind.duration(),
  onDenied: kind.code,
  onNotFound: kind.code,
  store: kind.code,
  version: kind.name,
  timeout: kind.timer(),
  onEvent: kind.code,
  onDecision: kind.unless(isNoGroup, audit),
  onDivergence: kind.code,
  filterMcpTools: kind.strictFlag,
  explain: kind.flag,
  devBypass: kind.unless(isSwitchedOff, devBypass),
  ...GUARD_FIELDS,
});
export type AccessSettings = Setting<typeof accessOptions>;

export const authorizeOptions = kind.group<AuthorizeOptions>()(
  {
    policy: policyRef,
    // They are read as the roles of a policy.
    roles: kind.code as Kind<unknown>,
    schemes: kind.list(kind.name),
    challenge: kind.name,
    merge: kind.flag,
    replace: kind.unless((it) => it === 'roles', kind.flag),
    signIn: kind.name,
    onDenied: kind.code,
  },
  { title: '@Authorize' },
);

export const resourceOptions = kind.group<ResourceMark>()(
  {
    loader: kind.code,
    param: kind.name,
    body: kind.name,
    query: kind.name,
    policy: policyRef,
    hide: kind.flag,
  },
  { title: '@RequireResource' },
);

export const SCHEME_FIELDS = {
  explicitOnly: kind.flag,
  user: kind.code,
} satisfies Fields<SchemeOptions>;

export const ORIGIN_FIELDS = {
  ...SCHEME_FIELDS,
  trustedOrigins: kind.list(kind.address, { mayBeBlank: true }),
} satisfies Fields<OriginOptions>;

const source = kind.group<{ header?: string; prefix?: string; cookie?: string; query?: string }>()(
  { header: kind.httpName, prefix: kind.name, cookie: kind.httpName, query: kind.httpName },
  { tolerates: () => true },
);

/** Where a credential is sent. */
export const credentialSources: Kind<CredentialSource | readonly CredentialSource[]> =
  kind.oneOrMore(kind.orCode(source));
