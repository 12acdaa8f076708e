import { Controller, Get, Inject, Post } from '@nestjs/common';
import { SignJWT } from 'jose';
import {
  Access,
  AccessModule,
  AllowAnonymous,
  anyOf,
  Authorize,
  jwtBearer,
  OutputCache,
  OutputCacheModule,
  policy,
  RequireResource,
} from 'nest-gatehouse';
import { callAs } from 'nest-gatehouse/testing';
import { throwError } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { adapters, bootError, gate, start } from '../support/app.js';
import { routesOf } from '../support/routes.js';

const SECRET = 'a-secret-of-at-least-thirty-two-bytes';
const ROLES = { editor: { permissions: ['write'] }, admin: {} };
const inOrg = policy().permission('write').in({ param: 'org' });
const ann = { id: 'ann', roles: ['admin'] };

async function startWith(adapter, routes, options = {}) {
  const entries = [];
  const access = AccessModule.forRoot({
    schemes: { bearer: jwtBearer({ secret: SECRET, issuer: 'us', audience: 'api' }) },
    roles: ROLES,
    permissions: ['write', 'export'],
    rolesIn: (_caller, org) => (org === 'acme' ? ['editor'] : []),
    permissionsIn: (_caller, org) => (org === 'acme' ? ['export'] : []),
    onDecision: ({ entry }) => entries.push(JSON.parse(JSON.stringify(entry))),
    ...options,
  });
  const controllers = [typeof routes === 'function' ? routes : routesOf(routes)];
  const app = await start(adapter, { imports: [access, OutputCacheModule.forRoot()], controllers });
  return { ...app, entries, asAnn: callAs(app.app, ann) };
}

describe.each(adapters)('the audit trail on %s', (adapter) => {
  it('has an entry that is ready to store, with no secret', async () => {
    const app = await startWith(adapter, { ':org': Authorize(inOrg) });
    const claims = {
      sub: 'ann',
      roles: ['admin'],
      act: { sub: 'support' },
      pin: 'p-4711',
      iss: 'us',
      aud: 'api',
    };
    const token = await new SignJWT(claims)
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1h')
      .sign(Buffer.from(SECRET));
    for (const org of ['acme', 'globex'])
      await app.get(`/${org}?key=k-4711`, { authorization: `Bearer ${token}` });
    await app.get('/acme');

    const allowed = {
      time: expect.stringMatching(/^\d{4}-.*Z$/),
      requestId: expect.any(String),
      endpoint: 'Routes.route0',
      caller: { id: 'ann', issuer: null, scheme: 'bearer' },
      actor: 'support',
      tenant: 'acme',
      roles: [],
      memberships: [{ tenant: 'acme', roles: ['editor'], permissions: ['export'] }],
      policy: 'permission write in the tenant of param org',
      outcome: 'allowed',
      unmet: [],
      fingerprint: app.entries[0].fingerprint,
    };
    const denied = { ...allowed, outcome: 'denied', unmet: ['any role'] };
    expect(app.entries).toEqual([
      allowed,
      {
        ...denied,
        tenant: 'globex',
        memberships: [{ tenant: 'globex', roles: [], permissions: [] }],
      },
      { ...denied, caller: null, actor: null, memberships: [] },
    ]);
  });

  it('lets a request go on only once it is recorded, if that is required', async () => {
    const [asked, written] = [gate(), gate()];
    const log = [];
    @Controller()
    class Pay {
      @Post() pay() {
        log.push('paid');
      }
    }
    const listener = () => (asked.open(), written.opened.then(() => log.push('recorded')));
    const app = await startWith(adapter, Pay, { onDecision: { listener, required: true } });
    const response = app.post('/', app.asAnn);
    await asked.opened;
    await app.get('/elsewhere');
    written.open();
    expect({ status: (await response).status, log }).toEqual({
      status: 201,
      log: ['recorded', 'paid'],
    });
  });

  it.each([
    [
      'throws',
      () => {
        throw new Error('The disk is full');
      },
    ],
    ['rejects', () => Promise.reject(new Error('The disk is full'))],
    ['gives an Observable that fails', () => throwError(() => new Error('The broker is down'))],
    ['hangs', () => new Promise(() => {})],
  ])('gives 503 where a required listener %s, and otherwise goes on', async (_title, fail) => {
    let isDown = false;
    @Controller()
    class Pages {
      constructor(@Inject(Access) readonly access) {}
      @Get('cached') @OutputCache({ ttl: '1m' }) cached() {}
      @Get('denied') @Authorize({ roles: 'editor' }) denied() {}
      @Get('open') @AllowAnonymous() open() {}
      @Get('enforce') @AllowAnonymous() enforce() {
        return this.access.enforce(policy());
      }
      @Get('filter') @AllowAnonymous() filter() {
        return this.access.filter(policy(), [1]);
      }
    }
    async function statusesWith(required) {
      const onDecision = { listener: () => isDown && fail(), required };
      const app = await startWith(adapter, Pages, { onDecision, timeout: '50ms' });
      isDown = false;
      await app.get('/cached', app.asAnn);
      isDown = true;
      const statuses = {};
      for (const path of ['cached', 'denied', 'open', 'enforce', 'filter'])
        statuses[path] = await app.status(`/${path}`, app.asAnn);
      return statuses;
    }
    expect(await statusesWith(true)).toEqual({
      cached: 503,
      denied: 503,
      open: 200,
      enforce: 503,
      filter: 503,
    });
    expect(await statusesWith(false)).toEqual({
      cached: 200,
      denied: 403,
      open: 200,
      enforce: 200,
      filter: 200,
    });
  });
});

describe('an entry of the audit trail', () => {
  it('has the global roles where they count, and says when a cache has spared the look-up of the others', async () => {
    const app = await startWith('node', {
      'either/:org': Authorize(anyOf(policy().role('admin'), inOrg)),
      'cached/:org': Authorize(inOrg.cacheFor('1m')),
    });
    for (const path of ['either', 'cached', 'cached']) await app.get(`/${path}/acme`, app.asAnn);
    expect(app.entries.map(({ roles, memberships }) => [roles, memberships?.length])).toEqual([
      [['admin'], 0],
      [[], 1],
      [[], undefined],
    ]);
  });

  it("is made for a record of another tenant's", async () => {
    const marks = [Authorize(inOrg), RequireResource(() => ({ org: 'globex' }))];
    const app = await startWith('node', { ':org/:id': marks }, { tenantField: 'org' });
    expect(await app.status('/acme/1', app.asAnn)).toBe(404);
    expect(app.entries).toMatchObject([
      { outcome: 'allowed' },
      { outcome: 'denied', tenant: 'acme', unmet: ['the tenant'] },
    ]);
  });

  it('has a fingerprint that changes with the rules, and with nothing else', async () => {
    async function fingerprintWith(other, options = {}, adapter = 'node') {
      const app = await startWith(adapter, { x: [], other }, options);
      await app.get('/x', app.asAnn);
      return app.entries[0].fingerprint;
    }
    const admin = Authorize({ roles: 'admin' });
    const first = await fingerprintWith(admin);
    const isSame = async (...args) => (await fingerprintWith(...args)) === first;
    expect({
      otherInstance: await isSame(admin, {}, 'express'),
      shadow: await isSame(Authorize(policy().role('admin').shadow(policy()))),
      policy: await isSame(Authorize({ roles: 'editor' })),
      roles: await isSame(admin, { roles: { ...ROLES, admin: { includes: ['editor'] } } }),
      rolesIn: await isSame(admin, { rolesIn: () => ['admin'] }),
      named: await isSame(admin, { policies: { late: policy() } }),
    }).toEqual({
      otherInstance: true,
      shadow: true,
      policy: false,
      roles: false,
      rolesIn: false,
      named: false,
    });
    expect(await fingerprintWith(Authorize(policy().check('x', () => true)))).not.toBe(
      await fingerprintWith(Authorize(policy().check('x', () => false))),
    );
  });

  it('has a fingerprint of its own for a policy that only code asks for', async () => {
    const app = await startWith('node', { x: [] });
    for (const it of [policy(), policy().scope('a'), policy().scope('a'), policy().scope('b')])
      await app.app.get(Access).check(it);
    await app.get('/x');
    const all = app.entries.map(({ fingerprint }) => fingerprint);
    expect(all.map((it) => all.indexOf(it))).toEqual([0, 1, 1, 3, 0]);
  });
});

it.each([
  [{ required: true }, /in place of a function/],
  [{ listener: () => {}, require: true }, /no option "require"/],
])('stops the boot for onDecision: %o', async (onDecision, message) => {
  expect((await bootError({ imports: [AccessModule.forRoot({ onDecision })] })).message).toMatch(
    message,
  );
});
