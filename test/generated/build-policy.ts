import { allOf, anyOf, fromCaller, policy } from 'nest-gatehouse';
import { ISSUED_AT } from './world.js';

export const LOCATIONS = {
  param: { param: 'org' },
  header: { header: 'x-org' },
  host: (exchange) => exchange.host.split('.')[0],
  resource: { resource: 'org' },
};

const MATCHES = {
  owner: { owner: fromCaller('id') },
  shared: { shares: { some: { user: fromCaller(({ principal }) => principal.id) } } },
};

export const isRevoked = ({ users }, { id, claims }) =>
  users[id].revoked.some((token) => claims.jti === `${id}-${token}`);

export const isFromBeforeReset = ({ users }, { id, claims }) =>
  users[id].passwordReset && claims.iat < ISSUED_AT.new;

/** Each gives the arguments of `check()` that follow its name. */
const CHECKS = {
  owner: () => [
    ({ principal, resource }) => resource?.owner === principal.id,
    { where: ({ principal }) => ({ owner: principal.id }) },
  ],
  notRevoked: ({ world }) => [async ({ principal }) => !isRevoked(world, principal)],
  issuedAfterReset: ({ world }) => [({ principal }) => !isFromBeforeReset(world, principal)],
  notBanned: ({ world }) => [async ({ principal }) => !world.users[principal.id].banned],
  notSuspended: () => [({ principal }) => !(principal.claims.suspendedUntil > new Date())],
  userIsAtAcme: () => [({ user }) => user.org === 'acme'],
  contextUserIsAtAcme: ({ services }) => [() => services.context.user.org === 'acme'],
  sentSecondFactor: () => [({ exchange }) => exchange.header('x-second-factor') === 'yes'],
};

function bodyOf(drawn, route, setting) {
  const build = (member) => buildPolicy(member, route, setting);
  if (drawn.role) return policy().role(drawn.role);
  if (drawn.permission) return policy().permission(drawn.permission);
  if (drawn.claim) return policy().claim('org', drawn.claim);
  if (drawn.scope) return policy().scope(drawn.scope);
  if (drawn.freshSignIn) return policy().authentication({ within: '1d' });
  if (drawn.match) return policy().match(MATCHES[drawn.match]);
  if (drawn.check) return policy().check(drawn.check, ...CHECKS[drawn.check](setting));
  if (drawn.anyOf) return anyOf(...drawn.anyOf.map(build));
  if (drawn.allOf) return allOf(...drawn.allOf.map(build));
  if (!drawn.asksAccess) return policy();
  const inner = build(drawn.asksAccess);
  return policy().check('asks', async () => (await setting.services.access.check(inner)).allowed);
}

/** Gives the policy, or the name under which it has added it to `setting.policies`. */
export function buildPolicy(drawn, route, setting) {
  let built = bodyOf(drawn, route, setting);
  if (drawn.in) built = built.in(LOCATIONS[drawn.in]);
  // The twin has no shadows either. This one also asks `Access`, as a check of the app's may.
  if (drawn.shadow && setting.caches)
    built = built.shadow(bodyOf({ asksAccess: drawn.shadow }, route, setting));
  if (drawn.cached && setting.caches) {
    // Where a mark names the tenant, an id is enough to tell its documents apart.
    const key = (doc) => `${route.membersOnly ? '' : doc?.org} ${doc?.id}`;
    built = built.cacheFor('10m', drawn.cached === 'by own key' ? { key } : {});
  }
  if (!drawn.named) return built;
  const name = `policy${Object.keys(setting.policies).length}`;
  setting.policies[name] = built;
  return name;
}
