import { readFileSync } from 'node:fs';
import { mixin, SetMetadata, UseGuards } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import {
  AccessModule,
  allOf,
  AllowAnonymous,
  anyOf,
  apiKey,
  Authorize,
  EndpointMiddlewareModule,
  endpointReport,
  fromCaller,
  Handles,
  jwtBearer,
  OnlyInEnvironment,
  policy,
  protectPaths,
  RequireHeader,
  RequireResource,
} from 'nest-gatehouse';
import { accessMatrix, accessSnapshot, diffAccess, formatAccessDiff } from 'nest-gatehouse/testing';
import { describe, expect, it } from 'vitest';
import { adapters, create } from '../support/app.js';
import { routesOf } from '../support/routes.js';

const SECRET = 'a-secret-of-at-least-thirty-two-bytes';
const TOKEN = { secret: SECRET, issuer: 'us', audience: 'api' };
const ROLES = {
  reader: { permissions: ['read'] },
  editor: { includes: ['reader'], permissions: ['write'] },
  admin: { includes: ['editor'] },
};
const ORG = { param: 'org' };
const rolesIn = () => [];
const load = () => ({});
const role = (...names) => policy().role(...names);
const onRecord = (rule) => RequireResource(load, { policy: rule });
const matching = (match) => onRecord(policy().match(match));

async function appWith(routes, { configure, providers, adapter = 'node', ...options } = {}) {
  const schemes = { bearer: jwtBearer(TOKEN), key: apiKey({ keys: [{ key: SECRET, id: 'k' }] }) };
  const imports = [
    AccessModule.forRoot({ schemes, roles: ROLES, rolesIn, ...options }),
    EndpointMiddlewareModule.forRoot(),
  ];
  return (
    await create(adapter, { imports, providers, controllers: [routesOf(routes)] }, { configure })
  ).app;
}
const snapshotOf = async (...args) => accessSnapshot(await appWith(...args));

/** The changes at one route, whose marks and whose app's options change. */
async function diffOf(before, after, optionsBefore = {}, optionsAfter = optionsBefore) {
  return diffAccess(
    await snapshotOf({ ':org/:id': before }, optionsBefore),
    await snapshotOf({ ':org/:id': after }, optionsAfter),
  );
}
const changeOf = async (...args) => (await diffOf(...args))[0];

describe('a snapshot', () => {
  const check = policy().check('staff', ({ principal }) => principal.id === 'ann');
  const routes = () => ({
    open: AllowAnonymous(),
    fresh: Authorize(
      policy().scope('a').claim('tier', 'gold', 1).authentication({ within: '5m', acr: 'mfa' }),
    ),
    ':org/:id': [
      Authorize({ policy: policy().permission('read').in(ORG), schemes: 'bearer', merge: true }),
      RequireHeader('x-edge', SECRET),
      onRecord(
        anyOf(
          'boss',
          policy().match({
            owner: fromCaller('id'),
            size: { lt: 10n },
            until: { gte: new Date(0) },
            folder: { deletedAt: null },
            shares: { some: { level: { in: ['read', 'write'] } } },
          }),
        ),
      ),
    ],
  });
  const options = {
    policies: { boss: role('admin'), staff: check },
    tenantField: 'org',
    configure: (app) => protectPaths(app, '/docs', 'staff'),
  };

  it('is the same on every adapter, and holds no secret', async () => {
    const texts = new Set();
    for (const adapter of adapters)
      texts.add(JSON.stringify(await snapshotOf(routes(), { ...options, adapter })));
    expect({ forms: texts.size, hasSecret: [...texts][0].includes(SECRET) }).toEqual({
      forms: 1,
      hasSecret: false,
    });
  });

  it('and the report need no AccessModule, and ask Nest for nothing that would end the process', async () => {
    const metadata = {
      imports: [EndpointMiddlewareModule.forRoot()],
      controllers: [routesOf({ x: [] })],
    };
    const { app, logs } = await create('node', metadata);
    await endpointReport(app);
    expect({ endpoints: (await accessSnapshot(app)).endpoints, errors: logs.errors() }).toEqual({
      endpoints: { 'ALL /x (Routes.route0)': {} },
      errors: [],
    });
  });

  it('of version 1 is still read', async () => {
    const stored = JSON.parse(readFileSync('test/fixtures/stored/access-snapshot-v1.json', 'utf8'));
    expect(diffAccess(stored, await snapshotOf(routes(), options))).toEqual([]);
    const wider = { ...options, policies: { ...options.policies, boss: role('editor') } };
    expect(diffAccess(stored, await snapshotOf(routes(), wider))).toMatchObject([
      {
        endpoint: 'ALL /:org/:id (Routes.route2)',
        change: 'wider',
        example: { roles: ['editor'] },
      },
    ]);
  });

  it.each([
    ['text', JSON.stringify, /no snapshot as "before"/],
    ['of a later version', (it) => ({ ...it, version: 2 }), /version 2.*Upgrade/],
    ['without its roles', (it) => ({ ...it, roles: undefined }), /damaged at its settings/],
    ['without a policy that it names', (it) => ({ ...it, policies: {} }), /damaged at ALL/],
    [
      'with a misspelt part',
      (it) => JSON.parse(JSON.stringify(it).replace('"scope"', '"scopes"')),
      /damaged at ALL \/fresh/,
    ],
    [
      'with a cycle',
      (it) => ({ ...it, policies: { ...it.policies, boss: { policy: 'boss' } } }),
      /refers to itself/,
    ],
  ])('is refused if it is %s', async (_title, damage, message) => {
    const snapshot = await snapshotOf(routes(), options);
    expect(() => diffAccess(damage(snapshot), snapshot)).toThrow(message);
  });

  it('stays small where policies refer to each other many times over', async () => {
    const doubled = (last) =>
      Array.from({ length: 40 }).reduce((it) => anyOf(it, allOf(it, policy().scope('s'))), last);
    const [before, after] = [
      await snapshotOf({ x: Authorize(doubled(role('admin'))) }),
      await snapshotOf({ x: Authorize(doubled(role('editor'))) }),
    ];
    expect(JSON.stringify(before).length).toBeLessThan(50_000);
    expect(diffAccess(before, after)).toMatchObject([{ change: 'wider' }]);
  });
});

describe('an equal form is no change', () => {
  it.each([
    ['a role that another includes', Authorize(role('editor')), Authorize(role('admin', 'editor'))],
    [
      'a permission for its holders',
      Authorize(role('editor')),
      Authorize(policy().permission('write')),
    ],
    [
      'one mark for two',
      [Authorize(role('admin')), Authorize(policy().scope('s'))],
      Authorize(role('admin').scope('s')),
    ],
    ['a name for a value', Authorize('boss'), Authorize(role('admin'))],
    [
      'a cache and a remedy',
      Authorize(role('admin')),
      Authorize(role('admin').cacheFor('1m').remedy('/x')),
    ],
    ['a shadow', Authorize(role('admin')), Authorize(role('admin').shadow(policy()))],
    ['the order of schemes', Authorize({ schemes: ['key', 'bearer'] }), []],
    ['a number as text', matching({ n: 7 }), matching({ n: { in: ['7'] } })],
    [
      'two ranges for one',
      matching({ n: { gte: 1, lt: 9 } }),
      onRecord(
        anyOf(policy().match({ n: { gte: 1, lt: 5 } }), policy().match({ n: { gt: 4, lt: 9 } })),
      ),
    ],
    [
      "the record's tenant, where that is the request's",
      [
        Authorize(policy().in(ORG, { field: 'org' })),
        onRecord(role('editor').in(ORG, { field: 'org' })),
      ],
      [
        Authorize(policy().in(ORG, { field: 'org' })),
        onRecord(role('editor').in({ resource: 'org' })),
      ],
    ],
  ])('%s', async (_title, before, after) => {
    expect(await diffOf(before, after, { policies: { boss: role('admin') } })).toEqual([]);
  });

  it('a handler with another name', async () => {
    const before = await snapshotOf({ a: [], b: Authorize(role('admin')) });
    expect(diffAccess(before, await snapshotOf({ b: Authorize(role('admin')), a: [] }))).toEqual(
      [],
    );
  });
});

describe('a change comes with an example', () => {
  it('that the access matrix confirms', async () => {
    const before = await appWith({ x: Authorize({ roles: 'admin', schemes: 'bearer' }) });
    const after = await appWith({ x: Authorize({ roles: 'admin', schemes: ['bearer', 'key'] }) });
    const [{ endpoint, change, example }] = diffAccess(
      await accessSnapshot(before),
      await accessSnapshot(after),
    );
    const cellOf = async (app) => (await accessMatrix(app, { example }))[endpoint].example;
    expect({ change, example, before: await cellOf(before), after: await cellOf(after) }).toEqual({
      change: 'wider',
      example: { id: 'someone', scheme: 'key', roles: ['admin'] },
      before: 401,
      after: 'allowed',
    });
  });

  it.each([
    ['a route is opened', [], AllowAnonymous(), { change: 'wider', example: null }],
    [
      'a route is hidden',
      [],
      OnlyInEnvironment('staging'),
      { change: 'narrower', example: { id: 'someone' } },
    ],
    [
      'a tenant is dropped',
      Authorize(role('admin').in(ORG)),
      Authorize(role('admin')),
      { change: 'different', example: { roles: ['admin'] } },
    ],
    [
      'a tenant is named elsewhere',
      Authorize(policy().in(ORG)),
      Authorize(policy().in({ header: 'x-org' })),
      {
        change: 'different',
        conditions: expect.arrayContaining(['in tenant-1 the caller has any role']),
      },
    ],
    [
      'a bound moves',
      matching({ n: { gte: 6 } }),
      matching({ n: { gt: 5 } }),
      { change: 'wider', record: { n: 5.5 } },
    ],
    [
      'a date moves',
      matching({ at: { lt: new Date(5) } }),
      matching({ at: { lte: new Date(5) } }),
      { change: 'wider', record: { at: new Date(5) } },
    ],
    [
      'an older sign-in will do',
      Authorize(policy().authentication({ within: '1m' })),
      Authorize(policy().authentication({ within: '1h' })),
      { change: 'wider', conditions: [expect.stringContaining('{"age":3600000}')] },
    ],
    [
      'a pre-check is dropped',
      RequireHeader('x-edge'),
      [],
      { change: 'wider', conditions: ['the header x-edge refuses'] },
    ],
    [
      'a check is dropped',
      Authorize(policy().check('staff', () => false)),
      [],
      { change: 'wider', conditions: ['the check "staff" refuses'] },
    ],
  ])('where %s', async (_title, before, after, wanted) => {
    expect(await changeOf(before, after)).toMatchObject(wanted);
  });

  it('where the fallback or the roles change', async () => {
    const roles = { ...ROLES, reader: { permissions: ['read', 'write'] } };
    const write = Authorize(policy().permission('write'));
    expect({
      fallback: await changeOf([], [], {}, { fallback: 'anonymous' }),
      roles: await changeOf(write, write, {}, { roles }),
    }).toMatchObject({
      fallback: { change: 'wider', example: null },
      roles: { change: 'wider', example: { roles: ['reader'] } },
    });
  });

  it('where records are no longer kept within their tenant', async () => {
    const [member, kept] = [Authorize(policy().in(ORG)), { tenantField: 'org' }];
    const loading = [member, RequireResource(load)];
    expect({
      loaded: await changeOf(loading, loading, kept, {}),
      listed: await changeOf(member, member, kept, {}),
    }).toMatchObject({
      loaded: { change: 'wider', tenant: 'tenant-1', record: { org: 'tenant-2' } },
      listed: { change: 'unknown', reasons: ['Records no longer have to name the tenant in org.'] },
    });
  });

  it('where only a limited key gains, in an app that can have those', async () => {
    const schemes = { key: apiKey({ validate: () => null }) };
    expect(
      await changeOf(Authorize(role('editor')), Authorize(policy().permission('write')), {
        schemes,
      }),
    ).toMatchObject({
      change: 'wider',
      example: { roles: ['editor'], limitTo: { permissions: ['write'] } },
    });
  });

  it('where a protected path goes, both for the path and for the routes under it', async () => {
    const configure = (app) => protectPaths(app, '/docs', { roles: 'admin' });
    const [before, after] = [
      await snapshotOf({ 'docs/x': [] }, { configure }),
      await snapshotOf({ 'docs/x': [] }),
    ];
    expect(diffAccess(before, after)).toMatchObject([
      { endpoint: 'ALL /docs/x (Routes.route0)', change: 'wider', example: { id: 'someone' } },
      { endpoint: 'ALL /docs (protectPaths(/docs))', change: 'wider', example: null },
    ]);
    expect(diffAccess(after, before).map(({ change }) => change)).toEqual(['narrower', 'narrower']);
  });

  it('where a route comes or goes', async () => {
    expect(
      diffAccess(
        await snapshotOf({ a: Authorize(role('editor')) }),
        await snapshotOf({ b: AllowAnonymous() }),
      ),
    ).toMatchObject([
      { endpoint: 'ALL /b (Routes.route0)', change: 'added', example: null },
      { endpoint: 'ALL /a (Routes.route0)', change: 'removed', example: { roles: ['editor'] } },
    ]);
  });

  it('where one of two guards from one factory goes', async () => {
    const guardFor = (name) =>
      mixin(
        class {
          canActivate = () => name;
        },
      );
    const [user, admin] = [guardFor('user'), guardFor('admin')];
    expect(await changeOf(UseGuards(user, admin), UseGuards(user))).toMatchObject({
      change: 'wider',
    });
  });

  it('where a named policy widens under another name, or behind an endpoint that narrows', async () => {
    const named = (name, it) => ({ policies: { [name]: role(it) } });
    const changesOf = async (...args) =>
      (await diffOf(...args)).map(({ endpoint, change }) => `${endpoint}: ${change}`);
    expect({
      renamed: await changesOf([], [], named('a', 'admin'), named('b', 'admin')),
      widened: await changesOf([], [], named('a', 'admin'), named('b', 'editor')),
      behind: await changesOf(
        Authorize('a'),
        Authorize(allOf('a', role('admin').scope('s'))),
        named('a', 'admin'),
        named('a', 'editor'),
      ),
    }).toEqual({
      renamed: [],
      widened: ['policy "b": added'],
      behind: ['ALL /:org/:id (Routes.route0): narrower', 'policy "a": wider'],
    });
  });

  it('where a named policy changes that only code asks for', async () => {
    const [before, after] = [{ ownerId: fromCaller('id') }, { ownerId: { not: null } }].map(
      (it) => ({
        policies: { canRead: policy().match(it) },
      }),
    );
    expect(await diffOf([], [], before, after)).toMatchObject([
      { endpoint: 'policy "canRead"', change: 'wider' },
    ]);
  });
});

describe('what cannot be decided is unknown', () => {
  const checking = (check) => Authorize(policy().check('owner', check));
  const onPlan = (plan) => policy().check('plan', ({ user }) => user.plan === plan);
  const Roles = Reflector.createDecorator();
  const guard = UseGuards(
    mixin(
      class {
        canActivate = () => true;
      },
    ),
  );
  class Age {
    constructor(readonly least) {}
  }
  @Handles(Age)
  class AgeHandler {
    handle = () => true;
  }

  it.each([
    [
      'a check',
      checking(({ user }) => user.a === 1),
      checking(({ user }) => user.a !== 1),
      'The check "owner" has changed.',
    ],
    [
      'a check that no caller needs',
      Authorize(
        anyOf(
          policy(),
          policy().check('x', () => true),
        ),
      ),
      Authorize(
        anyOf(
          policy(),
          policy().check('x', () => false),
        ),
      ),
      'The check "x" has changed.',
    ],
    [
      'a check from the same factory',
      Authorize('pro'),
      Authorize('free'),
      'The check "plan" has changed.',
    ],
    [
      "a requirement's field",
      Authorize(policy().require(new Age(18))),
      Authorize(policy().require(new Age(8))),
      'The check "Age" has changed.',
    ],
    [
      "a caller's value",
      matching({ a: fromCaller(({ user }) => user.a) }),
      matching({ a: fromCaller(({ user }) => user.b) }),
      'The fromCaller(value) has changed.',
    ],
    [
      'a tenant function',
      Authorize(policy().in((it) => it.host)),
      Authorize(policy().in((it) => it.path)),
      'The tenant function a function has changed.',
    ],
    [
      "a guard's metadata",
      [guard, Roles(['admin'])],
      [guard, Roles(['user'])],
      'The guard a mixin has changed.',
    ],
    [
      "a guard's key",
      [guard, SetMetadata('admin', true)],
      [guard, SetMetadata('public', true)],
      'The guard a mixin has changed.',
    ],
    [
      "a header's pattern",
      RequireHeader('x-v', /^2$/),
      RequireHeader('x-v', /2/),
      'The header x-v has changed.',
    ],
    ['merging', [], Authorize({ merge: true }), 'Identities are now merged.'],
  ])('a change to %s', async (_title, before, after, reason) => {
    const options = {
      policies: { pro: onPlan('pro'), free: onPlan('free') },
      handlers: [AgeHandler],
    };
    expect(await diffOf(before, after, options)).toMatchObject([
      { change: 'unknown', reasons: [reason] },
    ]);
  });

  it.each([
    ['rolesIn', { rolesIn: () => ['admin'] }, 'The code of rolesIn has changed.'],
    ['enrich', { enrich: () => ({ roles: ['admin'] }) }, 'The code of enrich has changed.'],
    [
      'a scheme',
      { schemes: { bearer: jwtBearer({ ...TOKEN, audience: false }) } },
      'The options or the code of the scheme "bearer" have changed.',
    ],
    [
      'the choice of schemes',
      { defaultSchemes: () => 'key' },
      'The code that chooses the schemes has changed.',
    ],
  ])('a change to %s', async (_title, options, reason) => {
    const member = Authorize(policy().in(ORG));
    expect(await changeOf(member, member, {}, options)).toMatchObject({
      change: 'unknown',
      reasons: [reason],
    });
  });

  it('a change to the code around a guard or a check, where its source alone does not show it', async () => {
    class Allow {
      constructor(readonly roles) {}
      canActivate = () => true;
    }
    class Strict {
      check = () => false;
    }
    class Lax {
      check = () => true;
    }
    const service = { strict: () => false, lax: () => true };
    const [AdminOnly, Public] = [Reflector.createDecorator(), Reflector.createDecorator()];
    const globally = (it) => ({ configure: (app) => app.useGlobalGuards(it) });
    const providing = (useClass) => ({ providers: [{ provide: Strict, useClass }] });
    const family = (provide) => ({ policies: { 'can:*': provide } });
    const flagged = (mark) => snapshotOf({ a: [guard, AdminOnly()], b: [guard, mark()] });
    const found = {
      bound: await changeOf(
        checking(service.strict.bind(service)),
        checking(service.lax.bind(service)),
      ),
      globalGuard: await changeOf(
        [],
        [],
        globally(new Allow(['admin'])),
        globally(new Allow(['user'])),
      ),
      plainGuard: await changeOf(
        [],
        [],
        globally({ canActivate: () => false }),
        globally({ canActivate: () => true }),
      ),
      provider: await changeOf(
        checking(Strict),
        checking(Strict),
        providing(Strict),
        providing(Lax),
      ),
      cacheKey: await changeOf(
        onRecord(role('admin')),
        onRecord(role('admin').cacheFor('1m', { key: () => '' })),
      ),
      family: await changeOf(
        [],
        [],
        family(() => role('admin')),
        family(() => policy()),
      ),
      decorator: diffAccess(await flagged(AdminOnly), await flagged(Public))[0],
    };
    expect(Object.keys(found).filter((it) => found[it]?.change !== 'unknown')).toEqual([]);
  });

  it('names who gets in whatever the changed code says', async () => {
    const [before, after] = [policy().check('x', () => true), policy().check('x', () => false)];
    expect(await changeOf(Authorize(before), Authorize(anyOf(after, role('admin'))))).toMatchObject(
      { change: 'unknown' },
    );
    expect(
      await changeOf(
        Authorize(allOf(before, role('admin'))),
        Authorize(anyOf(after, role('editor'))),
      ),
    ).toMatchObject({
      change: 'unknown',
      example: { roles: ['editor'] },
    });
  });

  it('goes by the methods of a class that its check uses, and by no others', async () => {
    const [first, otherMethod, otherHelper] = [
      class Owner {
        check() {
          return this.helps();
        }
        helps() {
          return true;
        }
        save() {
          return 1;
        }
      },
      class Owner {
        check() {
          return this.helps();
        }
        helps() {
          return true;
        }
        save() {
          return 2;
        }
      },
      class Owner {
        check() {
          return this.helps();
        }
        helps() {
          return false;
        }
        save() {
          return 1;
        }
      },
    ].map(checking);
    expect({
      otherMethod: (await changeOf(first, otherMethod))?.change,
      otherHelper: (await changeOf(first, otherHelper))?.change,
    }).toEqual({ otherMethod: undefined, otherHelper: 'unknown' });
  });

  it('a demand that moves between checks with different credentials', async () => {
    const fenced = (ofPath, ofRoute) =>
      snapshotOf(
        { 'docs/x': Authorize({ policy: ofRoute, schemes: 'bearer' }) },
        {
          configure: (app) => protectPaths(app, '/docs', { policy: ofPath, schemes: 'key' }),
        },
      );
    expect(
      diffAccess(await fenced(policy(), role('admin')), await fenced(role('admin'), policy())),
    ).toMatchObject([
      { endpoint: 'ALL /docs (protectPaths(/docs))', change: 'narrower' },
      { endpoint: 'ALL /docs/x (Routes.route0)', change: 'unknown' },
    ]);
  });

  it('policies that take too many steps', async () => {
    // With more pigeons than holes, two share a hole. So the second part adds nothing, which takes long to prove.
    const [pigeons, holes] = [[...Array(13).keys()], [...Array(12).keys()]];
    const sits = (pigeon, hole) => policy().scope(`${pigeon}-in-${hole}`);
    const twoShare = anyOf(
      ...holes.flatMap((hole) =>
        pigeons.flatMap((a) => pigeons.slice(0, a).map((b) => allOf(sits(a, hole), sits(b, hole)))),
      ),
    );
    const allSit = allOf(
      ...pigeons.map((pigeon) => anyOf(...holes.map((hole) => sits(pigeon, hole)))),
    );
    expect(await diffOf(Authorize(twoShare), Authorize(anyOf(twoShare, allSit)))).toMatchObject([
      {
        change: 'unknown',
        reasons: ['Its policies could not be compared within 1,000,000 steps.'],
      },
    ]);
  });
});

describe('formatAccessDiff', () => {
  const change = (endpoint, more) => ({
    endpoint,
    change: 'wider',
    example: null,
    conditions: [],
    reasons: [],
    ...more,
  });

  it('puts what lets more callers in first, and lists equal changes together', () => {
    const changes = [
      change('GET /a', { change: 'narrower', example: { id: 'x', roles: ['b', 'c'] } }),
      ...Array.from({ length: 12 }, (_, index) => change(`GET /${index}`)),
    ];
    expect(formatAccessDiff(changes).split('\n').filter(Boolean)).toEqual([
      '## Changes to access: 12 wider, 1 narrower',
      '### Wider',
      expect.stringMatching(/^- `GET \/0`, .* `GET \/9` and 2 more$/),
      '  - Newly gets in: a guest.',
      '### Narrower',
      '- `GET /a`',
      '  - No longer gets in: a caller with the roles b, c.',
    ]);
    expect(formatAccessDiff([])).toBe('Access has not changed.\n');
  });

  it('keeps names as text, and fits into a comment', () => {
    const text = formatAccessDiff([
      change('GET /`a`\n# b', { example: { id: 'x', roles: ['<b>@all*'] } }),
    ]);
    expect(text).toContain(
      '- `` GET /`a`?# b ``\n  - Newly gets in: a caller with the role \\<b\\>\\@all\\*.',
    );
    const many = Array.from({ length: 2000 }, (_, index) =>
      change(`GET /${index}`, { reasons: [`Reason ${index}`] }),
    );
    expect(formatAccessDiff(many)).toSatisfy(
      (it) => it.length < 65_536 && it.endsWith('for lack of room.\n'),
    );
  });
});
