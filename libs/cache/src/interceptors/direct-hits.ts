import type { CanActivate, ExecutionContext } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import {
  andThen,
  appendEnhancer,
  GUARD_ROLE,
  halt,
  hasGlobalInterceptors,
  httpExchangeOf,
  isTraced,
  metadataOf,
  NEST,
  type Awaitable,
  type HttpExchange,
  type Plan,
} from '../../../core/src/index.js';

interface DirectRoute {
  /** Answers with a hit if there is one, and says whether it has. */
  readonly tryHit: (exchange: HttpExchange) => Awaitable<boolean>;
  readonly skipsInterceptors: boolean;
  readonly config: ApplicationConfig;
  /** What the handler's metadata allows. It is read at the first request, when nothing more can be added. */
  isAllowed?: boolean;
}

/** The plans of every app in the process, since a handler's guards are shared by them all. */
const routes = new WeakMap<Plan, DirectRoute>();

function isAllowed({ endpoint }: Plan, route: DirectRoute): boolean {
  const isLastGuard =
    metadataOf<unknown[]>(NEST.guards, endpoint.functions[0]!)?.at(-1) === hitGuard;
  const ofClass = metadataOf<unknown[]>(NEST.interceptors, endpoint.controller) ?? [];
  return isLastGuard && (route.skipsInterceptors || ofClass.length === 0);
}

/** The last guard of a cached route. It sends a hit itself, which spares it Nest's chain of interceptors. */
class HitGuard implements CanActivate {
  static readonly [GUARD_ROLE] = 'general';

  canActivate(call: ExecutionContext): Awaitable<boolean> {
    const exchange = call.getType() === 'http' ? httpExchangeOf(call.getArgByIndex(0)) : undefined;
    const plan = exchange?.wasGuardedFor(call) ? exchange.plan : undefined;
    const route = plan && routes.get(plan);
    if (!route || !(route.isAllowed ??= isAllowed(plan, route)) || isTraced(call, plan))
      return true;
    if (!route.skipsInterceptors && hasGlobalInterceptors(route.config)) return true;
    return andThen(route.tryHit(exchange!), (isHit) => {
      if (!isHit) return true;
      exchange!.flush();
      return halt();
    });
  }
}

const hitGuard = new HitGuard();

export function installDirectHits(plan: Plan, route: DirectRoute): void {
  routes.set(plan, route);
  for (const handler of plan.endpoint.functions) appendEnhancer(NEST.guards, hitGuard, handler);
}
