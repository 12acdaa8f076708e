import {
  andThen,
  headerItems,
  noop,
  type AroundStep,
  type Awaitable,
  type BootContext,
  type DiscoveredEndpoint,
  type ExchangeBase,
  type Head,
  type HttpExchange,
} from '../../core/src/index.js';
import { hasDirective, makePrivate } from './cache-control.js';
import type { CacheEngine } from './cache-engine.js';
import { bypass, CachedRequest } from './cached-request.js';
import type { CachedRoute } from './cached-route.js';
import { compileTags } from './tags.js';

function applies(route: CachedRoute, exchange: HttpExchange, from = 0): Awaitable<boolean> {
  const condition = route.conditions[from];
  if (!condition) return true;
  return andThen(
    condition(exchange, exchange),
    (yes: unknown) => yes === true && applies(route, exchange, from + 1),
  );
}

export function outputCacheStep(
  route: CachedRoute,
  engine: CacheEngine,
  implicit: boolean,
): AroundStep {
  const tellProxies = (head: Head, exchange: HttpExchange) => {
    if (route.declaredVary.length > 0)
      head.set(
        'vary',
        [...new Set([...headerItems(head.get('vary')), ...route.declaredVary])].join(', '),
      );
    // A shared entry is still only for callers whom the guards let in, unless the app says otherwise.
    const isPersonal = route.shared
      ? exchange.principal !== undefined &&
        !hasDirective(head.get('cache-control'), 'public', 's-maxage')
      : exchange.principal !== undefined || route.ownerOf(exchange) === undefined;
    if (isPersonal) makePrivate(head);
  };

  return {
    stage: 'cache',
    name: `output cache ${route.description}`,
    implicit,
    run(exchange: HttpExchange, next) {
      if (exchange.method !== 'GET' && exchange.method !== 'HEAD') return next();
      exchange.onHead(tellProxies);
      const owner = route.ownerOf(exchange);
      if (owner === undefined) return bypass(exchange, next, 'credential');
      return andThen(applies(route, exchange), (yes) => {
        if (!yes) return bypass(exchange, next, 'when');
        return andThen(route.valueFor(exchange), (value) =>
          new CachedRequest(engine, route, exchange, next, owner, value).run(),
        );
      });
    },
  };
}

export function evictionStep(
  templates: readonly string[],
  endpoint: DiscoveredEndpoint,
  engine: CacheEngine,
  boot: BootContext,
): AroundStep {
  const tags = compileTags(templates, endpoint, boot);
  return {
    stage: 'cache',
    name: `evict ${templates.join(', ')}`,
    async run(exchange: ExchangeBase, next) {
      await next();
      // With @Res(), the status is known only once the handler has sent it.
      if (endpoint.transport === 'http' && endpoint.writesResponse) await exchange.finished();
      if (exchange.status >= 400) return;
      // The write has happened, so its caller is not told of a failure. That is logged and retried.
      await engine.entries.evict(typeof tags === 'function' ? tags(exchange) : tags).catch(noop);
    },
  };
}
