// What is drawn: an app and a run, both as plain data. `build-app.ts` makes the app real, and `model.ts` says what it
// should answer.
import fc from 'fast-check';

const oneOf = (...values) => fc.constantFrom(...values);
const weighted = (...pairs) =>
  fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
/** Present in about `tenths` of ten draws. It shrinks to being left out. */
const optional = (tenths, arbitrary?) =>
  fc
    .tuple(fc.noBias(fc.nat(9)), arbitrary ?? fc.constant(true))
    .map(([die, value]) => (die >= 10 - tenths ? value : undefined));

const user = oneOf('ann', 'bob');
const tenant = oneOf('acme', 'globex');
const place = oneOf('param', 'header', 'host');
const roles = oneOf(['admin'], ['viewer'], []);

const clause = weighted(
  [2, fc.constant({})],
  [2, fc.record({ role: oneOf('viewer', 'admin') })],
  [2, fc.record({ permission: oneOf('read', 'write') })],
  [1, fc.record({ claim: tenant })],
  [1, fc.constant({ scope: 'launch' })],
  [1, fc.constant({ freshSignIn: true })],
  [2, fc.record({ match: oneOf('owner', 'shared') })],
  [
    8,
    fc.record({
      check: oneOf(
        'owner',
        'notRevoked',
        'issuedAfterReset',
        'notBanned',
        'notSuspended',
        'userIsAtAcme',
        'contextUserIsAtAcme',
        'sentSecondFactor',
      ),
    }),
  ],
);

function policyOfDepth(depth) {
  const inner = depth > 0 && policyOfDepth(depth - 1);
  const members = inner && fc.array(inner, { minLength: 1, maxLength: 2 });
  const body = inner
    ? weighted(
        [6, clause],
        [2, fc.record({ anyOf: members })],
        [1, fc.record({ allOf: members })],
        [2, fc.record({ asksAccess: inner })],
      )
    : clause;
  return fc
    .tuple(
      body,
      fc.record({
        in: optional(3, place),
        cached: optional(3, oneOf('by resource', 'by own key')),
        named: optional(2),
        shadow: optional(
          2,
          clause.filter((it) => !it.match),
        ),
      }),
    )
    .map(([own, more]) => ({ ...own, ...more }));
}
const policy = policyOfDepth(2);

const inTenantOfRecord = clause.map((it) => ({ ...it, in: 'resource' }));

/** A call to `Access` from the app's code. */
const ask = fc.record({
  call: oneOf(
    'check',
    'check',
    'enforce',
    'enforce',
    'filter',
    'filter',
    'where',
    'where',
    'mask',
    'enforceWrite',
    'abilities',
  ),
  policy,
});

const rateOf = (count, min, max) =>
  fc.record({
    limit: fc.integer({ min, max }),
    by: oneOf('ip', 'caller', 'caller'),
    count: fc.constant(count),
  });

const route = fc.record({
  /** By default it is a plain HTTP route. */
  transport: optional(4, oneOf('graphql', 'gateway', 'sse', 'mcp')),
  /** Where the handler and the loader find the tenant whose data they read. */
  tenantFrom: place,
  anonymous: optional(1),
  membersOnly: optional(4),
  policy: optional(4, policy),
  resource: optional(
    3,
    fc.record({
      policy: optional(6, fc.oneof(policy, policy, inTenantOfRecord)),
      ask: optional(4, ask),
    }),
  ),
  /** Its loader and its lists forget the tenant. */
  isCareless: optional(6),
  /** A guard of the app's, which asks for the second factor. */
  guard: optional(2, oneOf('returns false', 'throws')),
  /** An exception filter that answers every error with this status. */
  filter: optional(2, oneOf(200, 302)),
  interceptor: optional(3, fc.record({ when: oneOf('before', 'after'), ask })),
  handlerAsks: optional(5, fc.array(ask, { minLength: 1, maxLength: 2 })),
  showsToken: optional(2),
  streams: optional(1),
  loadsDataLast: optional(5),
  cache: optional(
    8,
    fc.record({
      shared: optional(3),
      staleWhileRevalidate: optional(3),
      staleIfError: optional(3),
      compress: optional(2),
      skipsInterceptors: optional(1),
    }),
  ),
  rate: optional(1, rateOf('requests', 3, 12)),
});

/** A route with a limit on failures, and with much that could hide one. Even draws would seldom bring those together. */
const guardedRoute = fc
  .tuple(
    route,
    fc.record({
      rate: rateOf('failures', 1, 4),
      transport: optional(5, oneOf('graphql', 'gateway')),
      guard: optional(6, oneOf('returns false', 'throws')),
      filter: optional(8, oneOf(200, 302)),
      policy: optional(2, policy),
      handlerAsks: optional(
        8,
        fc.tuple(fc.record({ call: fc.constant('enforce'), policy: clause })),
      ),
    }),
  )
  .map(([usual, more]) => ({ ...usual, ...more }));

/** A route with a quota for each tenant. Its policy is often one that also lets in callers with no role there. */
const meteredRoute = fc
  .tuple(
    route,
    fc.record({
      rate: fc.record({
        limit: fc.integer({ min: 1, max: 6 }),
        by: fc.constant('tenant'),
        count: fc.constant('requests'),
      }),
      policy: fc.oneof(policy, fc.record({ anyOf: fc.tuple(clause, fc.record({ in: place })) })),
    }),
  )
  .map(([usual, more]) => ({ ...usual, ...more, anonymous: undefined }));

const app = fc.record({
  adapter: oneOf('node', 'fastify', 'express'),
  tokens: oneOf('jwt', 'jwt', 'passport', 'passport with identity'),
  otherScheme: optional(
    7,
    oneOf(
      'key',
      'cached key',
      'session',
      'own',
      'negotiate',
      'certificate',
      'dpop',
      'opaque',
      'sso',
    ),
  ),
  validatesTokens: optional(1),
  loadsUser: optional(4, fc.record({ changesEachTime: optional(3), isNarrowed: optional(3) })),
  enrich: optional(5, fc.record({ cached: optional(7), checksTokenAge: optional(3) })),
  cachesTenantRoles: optional(3),
  hasPermissionsIn: optional(4),
  hasTenantField: optional(4),
  audit: optional(4, oneOf('required', 'optional')),
  store: optional(
    5,
    fc.record({
      kind: oneOf('own', 'redis'),
      forAccessToo: optional(6),
      twoInstances: optional(3),
    }),
  ),
  routes: fc.array(weighted([5, route], [1, guardedRoute], [1, meteredRoute]), {
    minLength: 1,
    maxLength: 3,
  }),
});

/** For a state that lasts, and in which few requests get in or hit the cache. */
const seldom = oneOf(false, false, true);

/** How a request differs from the one before it. Caches go wrong between requests that are nearly the same. */
const difference = weighted(
  [7, fc.constant({})],
  [5, fc.record({ caller: oneOf('ann', 'bob', 'ann', 'bob', 'a guest') })],
  [4, tenant.map((it) => ({ param: it, header: it, host: it }))],
  [1, fc.record({ header: oneOf('acme', 'globex', 'none') })],
  [4, fc.record({ token: oneOf('old', 'new', 'old', 'new', 'with no id') })],
  [2, fc.record({ tokenTenant: tenant })],
  [3, fc.record({ route: fc.nat(2) })],
  [1, fc.record({ doc: oneOf('1', '2') })],
  [2, fc.record({ usesOtherScheme: fc.boolean() })],
  [
    2,
    fc.record({
      limit: weighted([2, fc.constant('none')], [1, oneOf('read', 'all', 'acme', 'read at acme')]),
    }),
  ],
  [1, fc.record({ hasActor: seldom })],
  [2, fc.record({ secondFactor: fc.boolean() })],
  [1, fc.record({ viaProxy: fc.boolean() })],
  [1, fc.record({ withSibling: oneOf('before', 'after', false) })],
  [1, fc.record({ gzip: fc.boolean() })],
  [2, fc.record({ instance: fc.nat(1) })],
);

const change = fc.oneof(
  { weight: 3, arbitrary: fc.record({ tenantRoles: roles, of: user, in: tenant }) },
  {
    weight: 2,
    arbitrary: fc.record({ tenantPermissions: oneOf(['read'], ['*'], []), of: user, in: tenant }),
  },
  fc.record({ storedRoles: roles, of: user }),
  fc.record({ home: tenant, of: user }),
  fc.record({ revoked: oneOf('old', 'new'), of: user }),
  fc.record({ passwordReset: fc.constant(true), of: user }),
  fc.record({ banned: seldom, of: user }),
  fc.record({ suspended: seldom, of: user }),
);

const step = weighted(
  [28, fc.record({ request: difference })],
  [2, fc.record({ together: fc.array(difference, { minLength: 2, maxLength: 4 }) })],
  [8, fc.record({ change, forget: optional(4), forgetsTenant: optional(5) })],
  [1, fc.record({ newData: fc.constant(true), evict: optional(7) })],
  [2, fc.record({ waitPastTtl: fc.constant(true) })],
  [1, fc.record({ storeIsDown: seldom })],
  [1, fc.record({ databaseIsDown: seldom })],
  [1, fc.record({ auditIsDown: seldom })],
);

export const scenario = fc.record({
  app,
  steps: fc.array(step, { maxLength: 120, size: 'max' }),
});

export const FIRST_REQUEST = {
  route: 0,
  caller: 'ann',
  token: 'old',
  tokenTenant: 'acme',
  param: 'acme',
  header: 'acme',
  host: 'acme',
  doc: '1',
  limit: 'none',
  secondFactor: true,
  gzip: true,
  withSibling: 'after',
  instance: 0,
};
