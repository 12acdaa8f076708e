import { setTimeout } from 'node:timers/promises';
import { inspect } from 'node:util';
import { Body, Controller, Get, Inject, Param, Post } from '@nestjs/common';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  AllowAnonymous,
  Authorize,
  BodyLogger,
  EndpointMiddlewareModule,
  LogBodies,
  OutputCache,
  OutputCacheModule,
  Readiness,
  ReadinessModule,
  Sensitive,
  Switches,
  TelemetryModule,
  Timing,
} from 'nest-gatehouse';
import { OtelModule } from 'nest-gatehouse/otel';
import { pino } from 'pino';
import { describe, expect, it, vi } from 'vitest';
import { adapters, gate, start } from '../support/app.js';
import { admin, member, withBearer } from '../support/tokens.js';

let arrived = gate();

@Controller('things')
class Things {
  constructor(@Inject(Timing) readonly timing) {}

  @Get('admin') @Authorize({ roles: 'admin' }) admin() {}
  @Get('broken') broken() {
    throw new Error('boom');
  }
  @Get('slow') slow() {
    return (arrived.open(), gate().opened);
  }
  @Get(['one', 'two']) @AllowAnonymous() twoPaths() {}
  @Post() create() {}
  @Get(':id') @OutputCache() async show(@Param('id') id) {
    return [
      await this.timing.measure('db', async () => id),
      this.timing.measure(`odd ${id}`, () => 1),
    ];
  }
}

const spansOf = ({ headers }) =>
  headers['server-timing']?.split(', ').map((span) => span.replace(/;dur=\d+\.\d\d/, ''));

describe.each(adapters)('telemetry on %s', (adapter) => {
  const startWith = (options = {}, imports = [], controllers = [Things]) =>
    start(
      adapter,
      {
        imports: [
          TelemetryModule.forRoot(options),
          withBearer(),
          OutputCacheModule.forRoot(),
          ...imports,
        ],
        controllers,
      },
      { configure: (app) => app.setGlobalPrefix('api') },
    );

  it('makes one record for each request, with its real outcome', async () => {
    const records = [];
    const { get, post, logs } = await startWith({ onRequest: (record) => records.push(record) });

    await get('/api/things/7?access_token=secret', member);
    await get('/api/things/two');
    for (const [path, headers] of [
      ['admin', {}],
      ['admin', member],
      ['no/route', {}],
      ['broken', member],
    ])
      await get(`/api/things/${path as string}`, headers);
    await post('/api/things', { 'content-type': 'application/json' }, '{');
    arrived = gate();
    const slow = get('/api/things/slow', member);
    await arrived.opened;
    slow.hangUp();

    await expect
      .poll(() =>
        records.map(({ status, route, principal, aborted }) => [
          status,
          status === 400 || route,
          principal?.id,
          aborted,
        ]),
      )
      .toEqual([
        [200, '/api/things/:id', 'member', false],
        [200, '/api/things/two', undefined, false],
        [401, '/api/things/admin', undefined, false],
        [403, '/api/things/admin', 'member', false],
        [404, undefined, undefined, false],
        [500, '/api/things/broken', 'member', false],
        [400, true, undefined, false],
        [499, '/api/things/slow', 'member', true],
      ]);
    expect(logs.from('Request')).toHaveLength(8);
    expect(logs.from('Request')[0]).toEqual({
      ...records[0],
      principal: 'member',
      cache: 'miss',
      msg: expect.stringMatching(/^GET \/api\/things\/:id 200 [\d.]+ ms$/),
    });
    expect(logs.text()).not.toContain('secret');
    expect(inspect(logs.from('Request')[0])).toMatch(
      /^GET \S+ 200 [\d.]+ ms id="\w+" principal="member" cache="miss"$/,
    );
  });

  it('gives pino the record as fields', async () => {
    const lines = [];
    const log = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
    const { app, get } = await startWith();
    app.useLogger({
      log: (message, context) => log.child({ context }).info(message),
      warn() {},
      error() {},
    });

    await get('/api/things/7', member);
    await expect
      .poll(() => lines)
      .toMatchObject([
        {
          context: 'Request',
          msg: expect.stringContaining('GET'),
          route: '/api/things/:id',
          status: 200,
          durationMs: expect.any(Number),
        },
      ]);
  });

  it('takes a well-formed request id, and sends the id back', async () => {
    const { get } = await startWith();
    const idFor = async (id) =>
      (await get('/api/none', { 'x-request-id': id })).headers['x-request-id'];

    expect(await idFor('edge-1:a_b.c')).toBe('edge-1:a_b.c');
    for (const odd of ['a b', '<x>', 'a'.repeat(129), ''])
      expect(await idFor(odd)).toMatch(/^[\da-f]{32}$/);
    expect(
      (await (await startWith({ requestIdHeader: false })).get('/api/none')).headers[
        'x-request-id'
      ],
    ).toBeUndefined();
  });

  it('has Server-Timing spans for each stage and for Timing.measure', async () => {
    const { get } = await startWith();

    const miss = await get('/api/things/a,b', member);
    expect(miss.body).toEqual(['a,b', 1]);
    expect(spansOf(miss)).toEqual([
      'auth',
      'policy',
      'cache;desc=miss',
      'db',
      'odd_a_b',
      'handler',
      'total',
    ]);
    expect(spansOf(await get('/api/things/a,b', member))).toEqual([
      'auth',
      'policy',
      'cache;desc=hit',
      'total',
    ]);
    expect(spansOf(await get('/api/things/admin', admin))).toEqual([
      'auth',
      'policy',
      'handler',
      'total',
    ]);
  });

  it('limits Server-Timing to some callers, and by default to the total in production', async () => {
    const limited = await startWith({
      serverTiming: (exchange) => exchange.principal.roles.includes('admin'),
    });
    const shown = async (app, headers) =>
      spansOf(await app.get('/api/things/admin', headers))?.length;

    expect(await shown(limited, admin)).toBe(4);
    expect(await shown(limited, member)).toBeUndefined();
    expect(await shown(limited, {})).toBeUndefined();
    expect(await shown(await startWith({ serverTiming: false }), admin)).toBeUndefined();
    vi.stubEnv('NODE_ENV', 'production');
    expect(await shown(await startWith(), admin)).toBe(1);
  });

  it('counts the total of Server-Timing from the arrival of the request', async () => {
    @Controller()
    class Waiting {
      @Get('wait') @AllowAnonymous() wait() {
        return setTimeout(50);
      }
    }
    vi.stubEnv('NODE_ENV', 'production');
    const { headers } = await (await startWith({ log: false }, [], [Waiting])).get('/api/wait');
    expect(Number(headers['server-timing'].replace('total;dur=', ''))).toBeGreaterThan(40);
  });

  it('logs bodies without their secrets, cut to size, by mark or by switch', async () => {
    class Person {
      @Sensitive() birthDate;
    }
    class Patient extends Person {
      @Sensitive() diagnosis;
    }
    @Controller()
    class Clinic {
      @Post('marked') @LogBodies() admit(@Body() body) {
        return Object.assign(new Patient(), {
          owner: undefined,
          diagnosis: 'HIDE',
          ward: body.ward,
          at: new Date(0),
          scan: Buffer.from('HIDE'),
        });
      }

      @Post('plain') plain() {
        return 'HIDE';
      }
    }
    const switched = EndpointMiddlewareModule.forRoot({
      use: [{ middleware: BodyLogger, switch: 'body-log' }],
    });
    const { app, post, logs } = await startWith(
      { bodies: { maxLength: 300, redact: ['nick'] } },
      [switched],
      [Clinic],
    );
    const headers = { ...member, cookie: 'a=HIDE', 'x-partner': 'HIDE', accept: '*/*' };

    await post('/api/plain', headers, {});
    await app.get(Switches).enable('body-log', { controller: Clinic, for: '10m' });
    await post('/api/marked', headers, {
      ward: 3,
      relatives: [[{ birthDate: 'HIDE', nick: 'HIDE' }]],
      login: { Pass_Word: 'HIDE', 'user[pin]': 'HIDE' },
    });
    await post('/api/plain', headers, { notes: Array(500).fill('note') });

    await post(
      '/api/plain',
      { ...headers, 'content-type': 'application/x-www-form-urlencoded' },
      '{"password":"HIDE"}',
    );

    const [marked, plain, _form, ...more] = logs.from('Bodies');
    expect(JSON.parse(marked.request)).toEqual({
      ward: 3,
      relatives: [[{ birthDate: '[redacted]', nick: '[redacted]' }]],
      login: { Pass_Word: '[redacted]', 'user[pin]': '[redacted]' },
    });
    expect(JSON.parse(marked.response)).toMatchObject({
      diagnosis: '[redacted]',
      ward: 3,
      at: '1970-01-01T00:00:00.000Z',
      scan: '[4 bytes]',
    });
    expect(marked.response).not.toContain('null');
    expect(marked.headers.accept).toBe('*/*');
    expect(plain.request.length).toBe(301);
    expect(more).toEqual([]);
    expect(logs.text()).not.toMatch(/HIDE|Bearer/);
  });

  it('gives the OpenTelemetry SDK durations by route, and counters', async () => {
    class Reader extends MetricReader {
      async onShutdown() {}
      async onForceFlush() {}
    }
    const reader = new Reader();
    const meterProvider = new MeterProvider({ readers: [reader] });
    const { app, get, send } = await startWith({}, [
      OtelModule.forRoot({ meterProvider }),
      ReadinessModule.forRoot({ resources: ['db'] }),
    ]);
    const points = async (name) => {
      const metric = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics.find(
        ({ descriptor }) => descriptor.name === name,
      );
      return metric.dataPoints.map(({ attributes, value }) => [
        attributes,
        value.count ?? value,
        metric.descriptor.unit,
      ]);
    };

    for (const path of [
      'things/1',
      'things/1',
      'things/2',
      'things/admin',
      'things/broken',
      'x/1',
      'x/2',
    ])
      await get(`/api/${path}`, member);
    await send('PURGE', '/api/x/3');
    app.get(Readiness).markReady('db');

    const series = (status, more) => ({
      'http.request.method': 'GET',
      'url.scheme': 'http',
      'network.protocol.version': '1.1',
      'http.response.status_code': status,
      ...more,
    });
    await expect
      .poll(() => points('http.server.request.duration'))
      .toEqual([
        [series(200, { 'http.route': '/api/things/:id' }), 3, 's'],
        [series(403, { 'http.route': '/api/things/admin' }), 1, 's'],
        [series(500, { 'http.route': '/api/things/broken', 'error.type': '500' }), 1, 's'],
        [series(404), 2, 's'],
        [series(404, { 'http.request.method': '_OTHER' }), 1, 's'],
      ]);
    expect(await points('gatehouse.refusals')).toMatchObject([
      [{ 'gatehouse.endpoint': 'Things.admin', 'gatehouse.status': 403 }, 1, '{request}'],
    ]);
    expect(
      (await points('gatehouse.cache.requests')).map(([it, count]) => [
        it['gatehouse.cache.result'],
        count,
      ]),
    ).toEqual([
      ['miss', 2],
      ['hit', 1],
    ]);
    expect(await points('gatehouse.readiness.changes')).toEqual([
      [{ 'gatehouse.resource': 'db', 'gatehouse.state': 'ready' }, 1, '{change}'],
    ]);
  });
});
