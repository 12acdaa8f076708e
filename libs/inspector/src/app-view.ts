import type { INestApplicationContext, InjectionToken } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { AccessPlanner, type EndpointAccess, type Rule } from '../../access/src/index.js';
import {
  AppEnhancers,
  covers,
  FeatureRegistry,
  PlanCompiler,
  providerIn,
  type Plan,
  type Route,
  type Step,
} from '../../core/src/index.js';

/** An app, a testing module, or a `ModuleRef`. */
export type AppLike = Pick<INestApplicationContext, 'get'>;

/** One plan that a call has to pass. */
export interface CheckedEndpoint {
  readonly plan: Plan;
  /** Unset without `AccessModule`, and where nothing of it runs. */
  readonly access: EndpointAccess | undefined;
  /** The steps whose answer depends on the request: pre-checks, and the app's own steps. */
  readonly checks: readonly Step[];
}

export interface Carriers {
  /** Each way in which a call can come, as what its request has to pass. The last of those gives the caller. */
  readonly ways: readonly (readonly CheckedEndpoint[])[];
  /** If no controller carries the calls, any path of `protectPaths` may. */
  readonly areGuesses: boolean;
}

export interface EndpointView extends CheckedEndpoint {
  /** Its place in the order in which Nest registers handlers. */
  readonly position: number;
  readonly appGuards: readonly string[];
  /** What comes before the plan on one of its routes: `protectPaths`, or a socket's handshake. */
  ahead(route: Route): readonly CheckedEndpoint[];
  /** For an endpoint that takes over the caller of an HTTP request, as an MCP tool does. */
  readonly carriers?: Carriers;
}

export function rulesOf({ access }: CheckedEndpoint): Rule[] {
  return [access?.rule, ...(access?.resources.map((it) => it.rule) ?? [])].filter(
    (rule) => rule !== undefined,
  );
}

/** A provider whose module may not be imported. An app from `NestFactory` ends the process if `get()` does not find one. */
export function optional<T>(app: AppLike, token: InjectionToken<T>): T | undefined {
  const modules = [...app.get(ModulesContainer, { strict: false }).values()];
  return modules.some((it) => providerIn(it, token))
    ? app.get<T>(token, { strict: false })
    : undefined;
}

function accessOf({ endpoint, steps }: Plan, planner?: AccessPlanner): EndpointAccess | undefined {
  if (!steps.some((step) => step.stage === 'authenticate')) return undefined;
  const access = planner?.byEndpoint.get(endpoint);
  // The fallback is for operations, and is left out of a field's plan.
  return access?.isFallback && endpoint.kind === 'field' ? { ...access, rule: undefined } : access;
}

function sortKeyOf({ plan: { endpoint } }: CheckedEndpoint): string {
  const { transport, routes, name } = endpoint;
  const { path, method, version, host } = routes[0]!;
  const gateway = transport === 'ws' ? name : '';
  return [transport !== 'http', transport, gateway, path, method, version, host, name].join('\0');
}

/** Makes the plans if the app has not, and gives them in an order that does not depend on imports. */
export async function viewEndpoints(app: AppLike): Promise<EndpointView[]> {
  const compiler = app.get(PlanCompiler, { strict: false });
  const enhancers = app.get(AppEnhancers, { strict: false });
  const registry = app.get(FeatureRegistry, { strict: false });
  const planner = optional(app, AccessPlanner);
  const all = (await compiler.compile()).map((plan) => ({
    plan,
    access: accessOf(plan, planner),
    checks: plan.guard.filter(
      (step) =>
        (step.refusesWith !== undefined && step.stage !== 'body') || compiler.appSteps.has(step),
    ),
  }));
  const fences = all.filter(({ plan }) => registry.fences.includes(plan.endpoint));
  const handshakes = all.filter(({ plan }) => plan.endpoint.kind === 'connection');

  const aheadOf = (checked: CheckedEndpoint, route: Route): CheckedEndpoint[] => {
    const { transport, socketAddress } = checked.plan.endpoint;
    const passed =
      transport === 'http'
        ? fences.filter(({ plan }) => covers(plan.endpoint.routes[0]!.path, route.path))
        : handshakes.filter(({ plan }) => plan.endpoint.socketAddress === socketAddress);
    return passed.filter((it) => it !== checked);
  };

  const carriersOf = ({ plan: { endpoint } }: CheckedEndpoint): Carriers | undefined => {
    const { isCarriedBy } = endpoint;
    if (!isCarriedBy) return undefined;
    const ways = all
      .filter(({ plan }) => plan.endpoint.kind === 'handler' && isCarriedBy(plan.endpoint))
      .flatMap((carrier) =>
        carrier.plan.endpoint.routes.map((route) => [...aheadOf(carrier, route), carrier]),
      );
    return ways.length > 0
      ? { ways, areGuesses: false }
      : { ways: fences.map((it) => [it]), areGuesses: true };
  };

  return all
    .map((checked, position) => ({
      ...checked,
      position,
      appGuards: enhancers.guardNamesOn(checked.plan.endpoint),
      ahead: (route: Route) => aheadOf(checked, route),
      carriers: carriersOf(checked),
    }))
    .toSorted((a, b) => (sortKeyOf(a) < sortKeyOf(b) ? -1 : 1));
}
