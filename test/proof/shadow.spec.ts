import { Controller, Get, Inject, Post } from '@nestjs/common';
import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import {
  Access,
  AccessModule,
  anyOf,
  Authorize,
  InspectorModule,
  policy,
  RequestContext,
  RequireResource,
  Resource,
} from 'nest-gatehouse';
import { OtelModule } from 'nest-gatehouse/otel';
import { callAs } from 'nest-gatehouse/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { adapters, bootError, gate, start, times } from '../support/app.js';
import { routesOf } from '../support/routes.js';

const roles = { editor: { permissions: ['write'] }, writer: { permissions: ['write'] }, admin: {} };
const [editor, writer, admin] = ['editor', 'writer', 'admin'].map((it) => policy().role(it));

async function startWith(adapter, controller, options = {}) {
  const heard = [];
  const reader = new PeriodicExportingMetricReader({
    exporter: new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE),
  });
  const meterProvider = new MeterProvider({ readers: [reader] });
  onTestFinished(() => meterProvider.shutdown());
  const imports = [
    AccessModule.forRoot({ roles, onDivergence: (event) => heard.push(event), ...options }),
    InspectorModule.forRoot({ path: '/gatehouse', policy: policy().allowGuests() }),
    OtelModule.forRoot({ meterProvider }),
  ];
  const app = await start(adapter, { imports, controllers: [controller] });
  async function counts() {
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0] ?? { metrics: [] };
    const points = metrics.find(
      (it) => it.descriptor.name === 'gatehouse.shadow.decisions',
    )?.dataPoints;
    return Object.fromEntries(
      points?.map((it) => [it.attributes['gatehouse.shadow.result'], it.value]) ?? [],
    );
  }
  const as = (role, more = {}) => callAs(app.app, { id: role, roles: [role], ...more });
  return { ...app, heard, counts, as };
}

describe.each(adapters)('a shadow on %s', (adapter) => {
  it('leaves the decision to the policy in force, and reports where it differs', async () => {
    const app = await startWith(
      adapter,
      routesOf({ x: Authorize(anyOf(editor, admin).shadow(policy().permission('write'))) }),
    );
    const statuses = {};
    for (const role of ['editor', 'writer', 'admin', 'none'])
      statuses[role] = await app.status('/x', app.as(role));
    expect(statuses).toEqual({ editor: 200, writer: 403, admin: 200, none: 403 });

    await expect.poll(app.counts).toEqual({ same: 2, wider: 1, narrower: 1 });
    expect(app.heard).toMatchObject([
      {
        principal: { id: 'writer' },
        current: { allowed: false },
        next: { allowed: true, policy: 'permission write' },
        endpoint: { name: 'Routes.route0' },
      },
      { principal: { id: 'admin' }, current: { allowed: true }, next: { allowed: false } },
    ]);
    expect((await app.get('/gatehouse?state')).body.shadows).toMatchObject([
      {
        endpoint: 'Routes.route0',
        counts: { same: 2, wider: 1, narrower: 1 },
        last: { principalId: 'admin', result: 'narrower' },
      },
    ]);
    expect(app.logs.text()).toContain('The shadow at Routes.route0 would refuse "admin"');
  });

  it('begins only once the response is over, and may hang or throw', async () => {
    const [handler, shadow] = [gate(), gate()];
    const log = [];
    const next = policy().check('slow', () => (log.push('shadow'), shadow.opened));
    @Controller()
    class Slow {
      @Get() @Authorize(editor.shadow(next)) async get() {
        await handler.opened;
        log.push('handler');
      }
    }
    const app = await startWith(adapter, Slow);
    const status = app.status('/', app.as('editor'));
    await app.get('/gatehouse?state');
    handler.open();
    expect(await status).toBe(200);
    await expect.poll(() => log).toEqual(['handler', 'shadow']);

    shadow.fail(new Error('The new service is down'));
    await expect.poll(app.counts).toEqual({ error: 1 });
    expect(app.heard).toMatchObject([{ next: { allowed: false, errored: true } }]);
  });
});

describe('a shadow', () => {
  it('is compared on the whole decision, and also when that is cached', async () => {
    const app = await startWith(
      'node',
      routesOf({ x: Authorize(anyOf(editor.shadow(writer), admin).cacheFor('1m')) }),
    );
    await app.status('/x', app.as('admin', { roles: ['admin', 'editor'] }));
    for (let count = 0; count < 2; count++) await app.status('/x', app.as('editor'));
    await expect.poll(app.counts).toEqual({ same: 1, narrower: 2 });
    expect(app.heard[0].next.policy).toBe('(role writer or role admin)');
    expect(await app.status('/x', app.as('editor'))).toBe(200);
  });

  it('sees the record as it was before the handler changed it', async () => {
    class Page {
      meta = { status: 'draft' };
    }
    const isDraft = policy().match({ meta: { status: 'draft' } });
    @Controller()
    class Pages {
      @Post(':id')
      @RequireResource(() => new Page(), { policy: isDraft.shadow(isDraft.role('editor')) })
      publish(@Resource() page) {
        page.meta.status = 'live';
      }
    }
    const app = await startWith('node', Pages);
    await app.post('/1', app.as('editor'));
    await expect.poll(app.counts).toEqual({ same: 1 });
  });

  it('goes by the tenant, and by the limits of a key', async () => {
    const inOrg = policy().permission('write').in({ param: 'org' });
    const rolesIn = (_caller, org) => (org === 'acme' ? ['writer'] : []);
    const app = await startWith('node', routesOf({ ':org': Authorize(editor.shadow(inOrg)) }), {
      rolesIn,
    });
    await app.status('/globex', app.as('editor'));
    await app.status('/acme', app.as('editor', { limitTo: { permissions: ['write'] } }));
    await app.status('/acme', app.as('editor', { limitTo: { permissions: [] } }));
    await expect.poll(app.counts).toEqual({ narrower: 1, wider: 1, same: 1 });
    expect(app.heard.map(({ tenant }) => tenant)).toEqual(['globex', 'acme']);
  });

  it('works in code, for the first 100 items of a list, and what it asks stays out of the audit trail', async () => {
    const decided = [];
    @Controller()
    class Empty {
      constructor(@Inject(Access) readonly access) {}
    }
    const app = await startWith('node', Empty, {
      onDecision: ({ entry }) => decided.push(entry.policy),
    });
    const [access, context] = [app.app.get(Access), app.app.get(RequestContext)];
    const asks = policy().check('asks', async () => (await access.check(admin)).allowed);
    const items = Array.from({ length: 150 }, (_, n) => ({ n }));
    await context.runAs({ id: 'ann', roles: ['editor'] }, async () => {
      await access.enforce(editor.shadow(asks));
      await access.abilities({ see: editor.shadow(policy().match({ n: { gte: 3 } })) }, items);
    });
    await expect.poll(app.counts).toEqual({ narrower: 4, same: 97 });
    expect(decided).toEqual(['role editor']);
  });

  it('fills no cache that a later request would use', async () => {
    let isMember = false;
    const inOrg = policy().in({ param: 'org' }).cacheFor('1m');
    const routes = routesOf({
      'tried/:org': Authorize(editor.shadow(inOrg)),
      'real/:org': Authorize(inOrg),
    });
    const app = await startWith('node', routes, {
      rolesIn: () => (isMember ? ['editor'] : []),
      rolesInCacheFor: '1m',
    });
    const headers = app.as('editor');
    await app.status('/tried/acme', headers);
    await expect.poll(app.counts).toEqual({ narrower: 1 });
    isMember = true;
    expect(await app.status('/real/acme', headers)).toBe(200);
  });

  it('reports the records that its tenant would keep out, or no longer would', async () => {
    const inOrg = editor.in({ param: 'org' });
    const load = RequireResource((org) => ({ org }));
    const routes = routesOf({
      'add/:org/:id': [Authorize(editor.shadow(inOrg)), load],
      'drop/:org/:id': [Authorize(inOrg.shadow(editor)), load],
    });
    const app = await startWith('node', routes, { rolesIn: () => ['editor'], tenantField: 'org' });
    const statuses = [];
    for (const path of ['add/acme/acme', 'add/acme/globex', 'drop/acme/globex'])
      statuses.push(await app.status(`/${path}`, app.as('editor')));
    expect(statuses).toEqual([200, 200, 404]);
    await expect
      .poll(() => app.heard.map(({ next }) => [next.policy, next.allowed]))
      .toEqual([
        ['org = the tenant of param org', false],
        ['a record of any tenant', true],
      ]);
  });

  it('is skipped while the shadows of 100 calls are still at work', async () => {
    const { opened, open } = gate();
    const app = await startWith(
      'node',
      routesOf({ x: Authorize(editor.shadow(policy().check('slow', () => opened))) }),
    );
    const headers = app.as('editor');
    expect(new Set(await times(120, () => app.status('/x', headers)))).toEqual(new Set([200]));
    await expect.poll(app.counts).toEqual({ skipped: 20 });
    open(true);
    await expect.poll(app.counts).toEqual({ skipped: 20, same: 100 });
  });

  it.each([
    ['an unknown policy', 'missing', 'UNKNOWN_POLICY'],
    ['a parameter that the route lacks', policy().in({ param: 'org' }), 'UNKNOWN_PARAMETER'],
    ['a match with no record', policy().match({ a: 1 }), 'INVALID_OPTION'],
  ])('stops the boot for %s', async (_title, next, code) => {
    const imports = [AccessModule.forRoot({ roles, rolesIn: () => [] })];
    const { codes } = await bootError({
      imports,
      controllers: [routesOf({ x: Authorize(editor.shadow(next)) })],
    });
    expect(codes).toEqual([code]);
  });
});
