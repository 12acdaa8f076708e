// What options do in a running app when they come as people supply them.
import { Controller, Get, Header, Post } from '@nestjs/common';
import { Redis } from 'ioredis';
import {
  apiKey,
  Authorize,
  basicAuth,
  cookieSession,
  defineScheme,
  EndpointMiddlewareModule,
  EvictOutputCache,
  jwtBearer,
  LimitsModule,
  memoryStore,
  OutputCache,
  OutputCacheModule,
  policy,
  protectPaths,
  RateLimit,
  ReadinessModule,
  RequireHeader,
} from 'nest-gatehouse';
import { redisStore } from 'nest-gatehouse/redis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { adapters, create, start } from '../support/app.js';
import { schemeProblem, startMe } from '../support/me.js';
import { redisPath } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { routesOf } from '../support/routes.js';
import { firstReleaseSession, SECRET, SessionController, signIn } from '../support/sessions.js';
import { basic, bearer, JWT, withBearer } from '../support/tokens.js';

const KEY = 'a-made-up-key-0123456789';
const keyWith = (fields) => apiKey({ keys: [{ key: KEY, id: 'robot', ...fields }] });

describe.each(adapters)('on %s', (adapter) => {
  it.each([
    [' /docs, /queues'.split(',')],
    ['/docs,/queues'],
    ['/docs /queues'],
    ['/queues\r'],
    ['"/queues"'],
    ['["/docs","/queues"]'],
  ])('protectPaths closes what %j means', async (paths) => {
    function configure(app) {
      protectPaths(app, paths);
      app.use('/queues', (_request, response) => response.end('the dashboard'));
    }
    const { status } = await start(adapter, { imports: [withBearer()] }, { configure });
    expect(await status('/queues')).toBe(401);
  });

  it('a cache keeps apart, stores and evicts by names from an env file', async () => {
    let runs = 0;
    @Controller()
    class Pages {
      @Get()
      @Header('content-type', 'text/plain')
      @OutputCache({
        tags: ['pages\r'],
        varyBy: { query: 'sort, page'.split(',') },
        statuses: ['200'],
        maxBodyBytes: '1kb',
      })
      page() {
        return `run ${++runs}`;
      }
      @Post() @EvictOutputCache('pages') change() {}
    }
    const imports = [OutputCacheModule.forRoot({ store: memoryStore({ maxBytes: '1mb' }) })];
    const { get, post } = await start(adapter, { imports, controllers: [Pages] });
    const text = async (page) => (await get(`/?page=${page}`)).text;
    const before = { first: await text(1), again: await text(1), second: await text(2) };
    await post('/');
    expect({ ...before, evicted: await text(1) }).toEqual({
      first: 'run 1',
      again: 'run 1',
      second: 'run 2',
      evicted: 'run 3',
    });
  });

  it('apiKey and basicAuth take from', async () => {
    const schemes = {
      key: apiKey({
        keys: [{ key: KEY, id: 'robot' }],
        from: [{ header: 'x-token' }, { query: 'token' }],
      }),
      basic: basicAuth({
        validate: (id) => ({ id }),
        from: { header: 'x-login', prefix: 'Basic' },
      }),
    };
    const { status } = await startMe(adapter, { schemes });
    expect({
      header: await status('/me', { 'x-token': KEY }),
      query: await status(`/me?token=${KEY}`),
      usualHeader: await status('/me', { 'x-api-key': KEY }),
      login: await status('/me', { 'x-login': basic('ada:pw').authorization }),
      usualLogin: await status('/me', basic('ada:pw')),
    }).toEqual({ header: 200, query: 200, usualHeader: 401, login: 200, usualLogin: 401 });
  });
});

it.each(['docs,queues', '/docs;'])('protectPaths refuses to guess what %j means', async (paths) => {
  const { app } = await create('express', { imports: [withBearer()] });
  expect(() => protectPaths(app, paths)).toThrow(paths);
});

describe('an entry of apiKey', () => {
  it.each([{ enabled: false }, { expiresAt: '2020-01-01' }, { revoked: true }, { role: 'admin' }])(
    'stops the boot with %j',
    async (fields) => {
      const message = await schemeProblem(keyWith(fields));
      expect(message).toContain(`no option "${Object.keys(fields)[0]}"`);
      expect(message).not.toContain(KEY);
    },
  );

  it.each([{ enabled: true }, { description: 'the nightly job' }])(
    'works with %j, and draws a warning',
    async (fields) => {
      const { status, logs } = await startMe('express', { schemes: { key: keyWith(fields) } });
      expect(await status('/me', { 'x-api-key': KEY })).toBe(200);
      expect(logs.text()).toContain(`no option "${Object.keys(fields)[0]}"`);
    },
  );
});

it.each(['true\r', '"true"', 'yes', 1])(
  'stops the boot rather than take certificateBound: %j for a weaker setting',
  async (certificateBound) => {
    expect(await schemeProblem(jwtBearer({ ...JWT, certificateBound }))).toContain('not a boolean');
  },
);

it('takes the numbers and empty values of YAML in a challenge', async () => {
  const schemes = { bearer: jwtBearer({ ...JWT, challenge: { realm: 5, scope: null } }) };
  const { get } = await startMe('express', { schemes });
  expect((await get('/me')).headers['www-authenticate']).toBe('Bearer realm="5"');
});

it("takes silentInBrowsers: 'off' for false", async () => {
  const schemes = { basic: basicAuth({ validate: () => null, silentInBrowsers: 'off' }) };
  const { get, logs } = await startMe('express', { schemes });
  expect((await get('/me', { accept: 'text/html' })).headers['www-authenticate']).toMatch(/^Basic/);
  expect(logs.text()).toContain('silentInBrowsers: "off"');
});

it.each([{ issuer: 'my-app\r' }, { issuer: '"my-app"' }, { audience: 'api ' }])(
  'accepts a token whether or not its signer has tidied %j',
  async (form) => {
    const options = { ...JWT, issuer: 'my-app', audience: 'api', algorithms: 'HS256', ...form };
    const { status } = await startMe('express', { schemes: { bearer: jwtBearer(options) } });
    expect({
      asGiven: await status('/me', await bearer({ iss: options.issuer, aud: options.audience })),
      tidy: await status('/me', await bearer({ iss: 'my-app', aud: 'api' })),
      other: await status('/me', await bearer({ iss: 'my-app2', aud: 'api' })),
    }).toEqual({ asGiven: 200, tidy: 200, other: 401 });
  },
);

it('does not widen an audience that has a comma', async () => {
  const schemes = { bearer: jwtBearer({ ...JWT, audience: 'api,admin' }) };
  const { status, logs } = await startMe('express', { schemes });
  expect(await status('/me', await bearer({ aud: 'admin' }))).toBe(401);
  expect(logs.text()).toContain('audience: "api,admin", which has a comma');
});

describe('a session secret with a line end', () => {
  const startWith = (secret) =>
    startMe(
      'express',
      { schemes: { session: cookieSession({ secrets: [secret] }) } },
      { controllers: [SessionController] },
    );

  it.each([`${SECRET}\n`, Buffer.from(`${SECRET}\r\n`)])(
    'shares its sessions with the clean one',
    async (secret) => {
      const [soiled, clean] = [await startWith(secret), await startWith(SECRET)];
      expect({
        toClean: await clean.status('/me', (await signIn(soiled)).headers),
        fromClean: await soiled.status('/me', (await signIn(clean)).headers),
      }).toEqual({ toClean: 200, fromClean: 200 });
    },
  );

  it('still opens a cookie that a release has sealed with the line end', async () => {
    const { status } = await startWith(`${SECRET}\n`);
    const { line } = await firstReleaseSession('ada', `${SECRET}\n`);
    expect(await status('/me', { cookie: line })).toBe(200);
  });
});

it('compares a header with a secret that has a line end', async () => {
  const controllers = [routesOf({ hook: RequireHeader('x-secret ', 'the-secret\n') })];
  const { status } = await start('express', {
    imports: [EndpointMiddlewareModule.forRoot()],
    controllers,
  });
  expect({
    right: await status('/hook', { 'x-secret': 'the-secret' }),
    wrong: await status('/hook', { 'x-secret': 'the-secre' }),
  }).toEqual({ right: 200, wrong: 400 });
});

it.each([
  ['*', 'no wildcard'],
  ['page:*', 'no wildcard'],
  ['page:write, page:read', 'has a comma'],
  ['page:read ', 'a space'],
])('warns of the permission %j, and grants nothing for it', async (permission, flaw) => {
  const roles = { viewer: { permissions: ['page:read'] }, admin: { permissions: [permission] } };
  const controllers = [routesOf({ page: Authorize(policy().permission('page:read')) })];
  const { status, logs } = await start('express', {
    imports: [withBearer({ roles })],
    controllers,
  });
  expect(await status('/page', await bearer({ roles: ['admin'] }))).toBe(403);
  expect(logs.text()).toMatch(new RegExp(`The role "admin" .*${flaw}`));
});

it('warns of a drain that looks like seconds', async () => {
  const { logs } = await start('express', {
    imports: [ReadinessModule.forRoot({ drain: { delay: '15', timeout: 30 } })],
  });
  expect(logs.text()).toMatch(/drain\.delay: 15,[^]*drain\.timeout: 30,/);
});

it('takes a limit that a function gives as text', async () => {
  const controllers = [routesOf({ a: RateLimit({ limit: () => '1', per: '1m' }) })];
  const { status } = await start('express', { imports: [LimitsModule.forRoot()], controllers });
  expect({ first: await status('/a'), second: await status('/a') }).toEqual({
    first: 200,
    second: 429,
  });
});

it.skipIf(!redisPath)('counts with a Redis client that gives numbers as text', async () => {
  const { port } = await startRedis();
  const client = new Redis({ port, host: '127.0.0.1', stringNumbers: true }).on('error', () => {});
  onTestFinished(() => client.disconnect());
  await client.ping();
  const imports = [LimitsModule.forRoot({ store: redisStore(client) })];
  const { get } = await start('express', {
    imports,
    controllers: [routesOf({ a: RateLimit({ limit: 1, per: '9s' }) })],
  });
  await get('/a');
  expect((await get('/a')).headers['retry-after']).toMatch(/^\d$/);
});

describe('a scheme of your own', () => {
  const kinds = { from: 'from', ids: 'list', maxBytes: 'size', secret: 'secret' };
  const own = defineScheme((given, context) => {
    const claims = context.readOptions(given, kinds, 'own');
    return { authenticate: () => context.resultOf({ id: 'ada', claims }, 'none') };
  });

  it('gets its options in their clean form', async () => {
    const scheme = own({
      from: { header: 'x-id\r' },
      ids: 'a, b',
      maxBytes: '1kb',
      secret: '"s"\n',
    });
    const { get } = await startMe('express', { schemes: { scheme } });
    expect((await get('/me')).body.claims).toEqual({
      from: { header: 'x-id' },
      ids: ['a', 'b'],
      maxBytes: 1024,
      secret: 's',
    });
  });

  it('does not boot with a secret that is not set', async () => {
    expect(await schemeProblem(own({ secret: undefined }))).toContain('its secret is not set');
  });
});
