import type { INestApplicationContext, Type } from '@nestjs/common';
import { AccessPlanner, type EndpointAccess } from '../../access/src/index.js';
import { Plans, type Plan } from '../../core/src/index.js';

/** An app, a testing module, or a `ModuleRef`. */
export type AppLike = Pick<INestApplicationContext, 'get'>;

export interface EndpointView {
  readonly plan: Plan;
  /** Unset without `AccessModule`, and where nothing of it runs. */
  readonly access: EndpointAccess | undefined;
  readonly appGuards: readonly string[];
}

/** A provider whose module may not be imported. */
export function optional<T>(app: AppLike, type: Type<T>): T | undefined {
  try {
    return app.get(type, { strict: false });
  } catch {
    return undefined;
  }
}

/** Makes the plans if the app has not, and gives them in an order that does not depend on imports. */
export async function viewEndpoints(app: AppLike): Promise<EndpointView[]> {
  const plans = app.get(Plans, { strict: false });
  const planner = optional(app, AccessPlanner);
  const orderOf = ({ endpoint: { transport, routes, name } }: Plan) =>
    [
      transport !== 'http',
      transport,
      transport === 'ws' ? name : '',
      routes[0]!.path,
      routes[0]!.method,
      routes[0]!.version,
      routes[0]!.host,
      name,
    ].join('\0');

  return (await plans.compile())
    .toSorted((a, b) => (orderOf(a) < orderOf(b) ? -1 : 1))
    .map((plan) => ({
      plan,
      access: plan.steps.some((step) => step.stage === 'authenticate')
        ? planner?.byEndpoint.get(plan.endpoint)
        : undefined,
      appGuards: plans.appGuardsOf(plan.endpoint),
    }));
}
