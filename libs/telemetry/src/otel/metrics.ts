import type { Meter } from '@opentelemetry/api';
import type { HttpHost, PipelineEvents } from '../../../core/src/index.js';
import { whenOver } from '../request-record.js';

const USUAL_METHODS = 'CONNECT,DELETE,GET,HEAD,OPTIONS,PATCH,POST,PUT,QUERY,TRACE';
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

/** OpenTelemetry's conventions name these, and the variable. Any other would be a caller's own label. */
function knownMethods(): Set<string> {
  const listed = process.env.OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS || USUAL_METHODS;
  return new Set(listed.split(',').map((method) => method.trim()));
}

export function measureDurations(meter: Meter, http: HttpHost): void {
  const methods = knownMethods();
  const duration = meter.createHistogram('http.server.request.duration', {
    unit: 's',
    description: 'Duration of HTTP server requests.',
    advice: { explicitBucketBoundaries: BUCKETS },
  });

  http.observe((exchange) => {
    const scheme = exchange.secure ? 'https' : 'http';
    whenOver(exchange, ({ method, route, status, durationMs, aborted }) => {
      const worst = Math.max(status, exchange.outcome.current.status);
      duration.record(durationMs / 1000, {
        'http.request.method': methods.has(method) ? method : '_OTHER',
        'url.scheme': scheme,
        'network.protocol.version': exchange.rawRequest.httpVersion.replace(/^2\.0$/, '2'),
        ...(route !== undefined && { 'http.route': route }),
        ...(exchange.rawResponse.headersSent && { 'http.response.status_code': status }),
        ...((worst >= 500 || aborted) && {
          'error.type': worst >= 500 ? String(worst) : 'aborted',
        }),
      });
    });
  });
}

export function countCacheResults(meter: Meter, http: HttpHost): void {
  const results = meter.createCounter('gatehouse.cache.requests', {
    unit: '{request}',
    description: 'Requests to cached routes, by result.',
  });
  http.observe((exchange) =>
    exchange.onFinished(() => {
      const { cache, route } = exchange;
      if (cache) results.add(1, { 'http.route': route, 'gatehouse.cache.result': cache });
    }),
  );
}

export function countEvents(meter: Meter, events: PipelineEvents): void {
  const refusals = meter.createCounter('gatehouse.refusals', {
    unit: '{request}',
    description: 'Requests that the guard refused.',
  });
  events.refusals.subscribe(({ endpoint, transport, status, limit }) =>
    refusals.add(1, {
      'gatehouse.endpoint': endpoint,
      'gatehouse.transport': transport,
      'gatehouse.status': status,
      ...(limit !== undefined && { 'gatehouse.limit': limit }),
    }),
  );

  const shadows = meter.createCounter('gatehouse.shadow.decisions', {
    unit: '{decision}',
    description: 'Decisions of policies that have a shadow, by how the shadow compares.',
  });
  events.shadows.subscribe(({ endpoint, result }) =>
    shadows.add(1, {
      ...(endpoint !== undefined && { 'gatehouse.endpoint': endpoint }),
      'gatehouse.shadow.result': result,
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
