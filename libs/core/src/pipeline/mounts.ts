import type { HttpExchange, NativeRequest } from '../exchange/http-exchange.js';
import type { HttpHost } from '../platforms/http-host.js';
import { mayReach } from '../platforms/path-fence.js';
import type { Next } from '../platforms/platform.js';
import type { Dispatcher } from './dispatcher.js';
import type { Plan } from './plan.js';
import type { MountOptions } from './registry.js';

/** All three adapters hand a route's rejection to Nest's global exception filters. */
export function serveMount(
  plan: Plan,
  mount: MountOptions,
  http: HttpHost,
  dispatcher: Dispatcher,
): void {
  const handler = async (request: NativeRequest, response: object) => {
    const exchange = http.exchangeFor(request, response);
    if (await dispatcher.runPlan(plan, exchange)) {
      await mount.handle(exchange);
      exchange.flush();
    }
    await exchange.finished();
  };
  void http.adapter![mount.method === 'GET' ? 'get' : 'post'](mount.path, handler);
}

export function fenceOf(
  plans: readonly Plan[],
  dispatcher: Dispatcher,
): (exchange: HttpExchange, next: Next) => void {
  return (exchange, next) => {
    const matching = plans.filter(({ endpoint }) =>
      endpoint.routes.some(
        ({ path }) => mayReach(exchange.url, path) || mayReach(exchange.rawRequest.url!, path),
      ),
    );
    if (matching.length === 0) return next();

    const passAll = async () => {
      for (const plan of matching) if (!(await dispatcher.runPlan(plan, exchange))) return false;
      return true;
    };
    passAll().then(
      (passed) => passed && next(),
      // next() would take a falsy reason, or 'route', for leave to go on.
      (error: unknown) =>
        next(error instanceof Error ? error : new Error('A check failed', { cause: error })),
    );
  };
}
