import { Inject, type DynamicModule } from '@nestjs/common';
import { metrics, type Meter, type MeterProvider } from '@opentelemetry/api';
import {
  HttpHost,
  PipelineEvents,
  Registry,
  FeatureModule,
  withAsyncOptions,
  withOptions,
  type AsyncOptions,
  type BootContext,
} from '../../../core/src/index.js';
import { whenOver } from '../request-record.js';

export interface OtelOptions {
  /** By default the global one, which has to be set before the app is initialized. */
  meterProvider?: MeterProvider;
}

const OPTIONS = Symbol('OtelOptions');

/** From OpenTelemetry's conventions for HTTP metrics. Any other method would be a caller's own label. */
const KNOWN_METHODS = new Set([
  'CONNECT',
  'DELETE',
  'GET',
  'HEAD',
  'OPTIONS',
  'PATCH',
  'POST',
  'PUT',
  'QUERY',
  'TRACE',
]);
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

function measureRequests(meter: Meter, http: HttpHost): void {
  const duration = meter.createHistogram('http.server.request.duration', {
    unit: 's',
    description: 'Duration of HTTP server requests.',
    advice: { explicitBucketBoundaries: BUCKETS },
  });
  const cacheResults = meter.createCounter('gatehouse.cache.requests', {
    unit: '{request}',
    description: 'Requests to cached routes, by result.',
  });

  http.observe((exchange) => {
    const scheme = exchange.secure ? 'https' : 'http';
    whenOver(exchange, ({ method, route, status, durationMs, cache, aborted }) => {
      duration.record(durationMs / 1000, {
        'http.request.method': KNOWN_METHODS.has(method) ? method : '_OTHER',
        'url.scheme': scheme,
        'network.protocol.version': exchange.rawRequest.httpVersion.replace(/^2\.0$/, '2'),
        ...(route !== undefined && { 'http.route': route }),
        ...(exchange.rawResponse.headersSent && { 'http.response.status_code': status }),
        ...((status >= 500 || aborted) && {
          'error.type': status >= 500 ? String(status) : 'aborted',
        }),
      });
      if (cache) cacheResults.add(1, { 'http.route': route, 'gatehouse.cache.result': cache });
    });
  });
}

function countEvents(meter: Meter, events: PipelineEvents): void {
  const refusals = meter.createCounter('gatehouse.refusals', {
    unit: '{request}',
    description: 'Requests that the guard refused.',
  });
  events.refusals.subscribe(({ endpoint, transport, status }) =>
    refusals.add(1, {
      'gatehouse.endpoint': endpoint,
      'gatehouse.transport': transport,
      'gatehouse.status': status,
    }),
  );

  const changes = meter.createCounter('gatehouse.readiness.changes', {
    unit: '{change}',
    description: 'Times that a resource entered a state.',
  });
  events.readiness.subscribe(({ name, state }) =>
    changes.add(1, { 'gatehouse.resource': name, 'gatehouse.state': state }),
  );
}

/** OpenTelemetry metrics: request duration by route, and counters for refusals, the cache and readiness. */
@FeatureModule(OPTIONS)
export class OtelModule {
  constructor(
    @Inject(OPTIONS) options: OtelOptions,
    registry: Registry,
    http: HttpHost,
    events: PipelineEvents,
  ) {
    const setUp = (boot: BootContext) => {
      boot.knownKeys(options, ['meterProvider'], 'OtelModule');
      const meter = (options.meterProvider ?? metrics.getMeterProvider()).getMeter(
        'nest-gatehouse',
      );
      measureRequests(meter, http);
      countEvents(meter, events);
    };
    registry.addFeature({ name: 'OtelModule', setUp, plan: () => undefined }, {});
  }

  static forRoot(options: OtelOptions = {}): DynamicModule {
    return withOptions(OtelModule, OPTIONS, options);
  }

  static forRootAsync(options: AsyncOptions<OtelOptions>): DynamicModule {
    return withAsyncOptions(OtelModule, OPTIONS, options);
  }
}
