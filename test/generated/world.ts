// The app's database. The real apps read it, and so does the model.

export const ROLES = {
  viewer: { permissions: ['read'] },
  admin: { includes: ['viewer'], permissions: ['write'] },
};

export const LIMITS = {
  read: { permissions: ['read'] },
  all: { permissions: ['*'] },
  acme: { tenant: 'acme' },
  'read at acme': { permissions: ['read'], tenant: 'acme' },
};

export const ISSUED_AT = { old: 1000, new: 3000 };

/** Ids repeat between tenants, and have another owner there. */
const OWNERS = { acme: { 1: 'ann', 2: 'bob' }, globex: { 1: 'bob', 2: 'ann' } };

export const docsOf = (org) =>
  Object.entries(OWNERS[org]).map(([id, owner]) => ({
    id,
    org,
    owner,
    shares: id === '1' ? [{ user: 'bob' }] : [],
  }));
export const docOf = (org, id) => docsOf(org).find((doc) => doc.id === id);

/** What a list's query finds. */
export const listedDocs = ({ isCareless }, org) =>
  (isCareless ? Object.keys(OWNERS) : [org]).flatMap(docsOf);

/** What a loader finds. A careless one finds the second document in the wrong tenant. */
export const loadedDoc = ({ isCareless }, doc) =>
  isCareless && doc.id === '2' ? docOf(doc.org === 'acme' ? 'globex' : 'acme', '2') : doc;

export function newWorld() {
  const userWith = (credentialRoles, tenantRoles) => ({
    credentialRoles,
    tenantRoles,
    tenantPermissions: { acme: [], globex: [] },
    storedRoles: [],
    home: 'acme',
    revoked: [],
    passwordReset: false,
    banned: false,
    suspended: false,
  });
  return {
    users: {
      ann: userWith(['admin'], { acme: ['admin'], globex: ['viewer'] }),
      bob: userWith(['viewer'], { acme: ['viewer'], globex: [] }),
    },
    dataVersion: 1,
    isDown: false,
    isAuditDown: false,
    auditLog: [],
  };
}

export function applyChange(
  world,
  { of, in: tenant, tenantRoles, tenantPermissions, revoked, ...fields },
) {
  const user = Object.assign(world.users[of], fields);
  if (tenantRoles) user.tenantRoles[tenant] = tenantRoles;
  if (tenantPermissions) user.tenantPermissions[tenant] = tenantPermissions;
  if (revoked) user.revoked.push(revoked);
}
