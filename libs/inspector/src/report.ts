import { predict, rulesWithin } from '../../access/src/index.js';
import { listOf, type Route, type Step, type Transport } from '../../core/src/index.js';
import {
  rulesOf,
  viewEndpoints,
  type AppLike,
  type EndpointView,
  type CheckedEndpoint,
} from './app-view.js';
import { stepsInRunningOrder } from './step-order.js';

/** What guards one endpoint. */
export interface EndpointReport {
  readonly name: string;
  readonly transport: Transport;
  readonly routes: readonly Route[];
  /**
   * Who may call: anyone (`open`), guests if a check agrees (`conditional`), signed-in callers who
   * pass the policies (`protected`), nobody in this environment (`hidden`), or whoever passed the
   * GraphQL operation (`inherited`). A later release may add values.
   */
  readonly access: 'open' | 'conditional' | 'protected' | 'hidden' | 'inherited';
  /** Whether the guard runs here. It can be `false` only with `global: false`. */
  readonly guarded: boolean;
  /** `['*']` where a selector chooses them for each request. */
  readonly schemes: readonly string[];
  readonly policies: readonly string[];
  /** The permissions that its policies mention. It is left out if there are none. */
  readonly permissions?: readonly string[];
  /** Where its policies look for a tenant, such as `param org`. It is left out if they do not. */
  readonly tenants?: readonly string[];
  /** In the order in which they run, pre-checks included. */
  readonly middleware: readonly string[];
  readonly readiness: readonly string[];
  readonly cache: readonly string[];
  /** Rate limits and the body limit. It is left out if there are none. */
  readonly limits?: readonly string[];
  /** The app's own guards, which run too and may refuse more. */
  readonly appGuards: readonly string[];
  /** The whole plan, in the order in which it runs. The body is listed twice if the request decides when it is read. */
  readonly steps: readonly { readonly stage: Step['stage']; readonly name: string }[];
}

type Access = EndpointReport['access'];

const WIDEST_FIRST: readonly Access[] = ['open', 'inherited', 'conditional', 'protected', 'hidden'];

function accessThrough(all: readonly CheckedEndpoint[]): Access {
  if (all.some(({ plan }) => plan.isHidden)) return 'hidden';
  const answers = all.flatMap(rulesOf).map((rule) => predict(rule));
  if (answers.includes(false)) return 'protected';
  if (answers.includes(undefined)) return 'conditional';
  return all.some(({ plan }) => plan.endpoint.kind === 'field') ? 'inherited' : 'open';
}

function accessOf(view: EndpointView): Access {
  const all = view.plan.endpoint.routes.map((route) => accessThrough([...view.ahead(route), view]));
  return WIDEST_FIRST.find((access) => all.includes(access))!;
}

/** Those of `protectPaths` and of handshakes, unless the endpoint asks for the same itself. */
function policiesAhead(view: EndpointView): string[] {
  const own = rulesOf(view).map((rule) => rule.description);
  const all = new Set(view.plan.endpoint.routes.flatMap((route) => view.ahead(route)));
  return [...all].flatMap((checked) =>
    rulesOf(checked)
      .filter((rule) => !own.includes(rule.description))
      .map((rule) => `${checked.plan.endpoint.name}: ${rule.description}`),
  );
}

export const isRateLimit = (step: Step) => ['limit', 'callerLimit', 'quota'].includes(step.stage);

/** The permissions that an endpoint's policies mention, and where they look for a tenant. */
function rolesDataOf(view: EndpointView): Pick<EndpointReport, 'permissions' | 'tenants'> {
  const all = [...view.plan.endpoint.routes.flatMap((route) => view.ahead(route)), view];
  const rules = rulesWithin(all.flatMap(rulesOf));
  const permissions = new Set(
    rules.flatMap(({ shape }) => (shape.kind === 'caller' ? (shape.permissions ?? []) : [])),
  );
  const tenants = new Set(rules.flatMap((rule) => rule.tenants.map((it) => it.description)));
  return {
    ...(permissions.size > 0 && { permissions: [...permissions] }),
    ...(tenants.size > 0 && { tenants: [...tenants] }),
  };
}

export function reportOf(view: EndpointView): EndpointReport {
  const { plan, access, appGuards } = view;
  const { name, transport, routes } = plan.endpoint;
  const steps = plan.steps.filter((step) => !step.isHousekeeping);
  const namesOf = (test: (step: Step) => boolean) => steps.filter(test).map((step) => step.name);
  const limits = namesOf((step) => isRateLimit(step) || step.refusesWith === 413);
  const isCache = (step: Step) => step.stage === 'cache' || step.isAboutCaching === true;
  return {
    name,
    transport,
    routes,
    access: accessOf(view),
    guarded: plan.guarded,
    schemes: access ? (access.schemes?.map((scheme) => scheme.name) ?? ['*']) : [],
    policies: [
      ...policiesAhead(view),
      ...namesOf(
        (step) => step.stage === 'authorize' || (step.stage === 'resource' && !step.implicit),
      ),
    ],
    ...rolesDataOf(view),
    middleware: namesOf(
      (step) => ['environment', 'beforeAuth', 'middleware'].includes(step.stage) && !isCache(step),
    ),
    readiness: steps
      .filter((step) => step.stage === 'readiness')
      .flatMap((step) => step.waitsFor ?? step.name),
    cache: steps.filter(isCache).flatMap((step) => [step.name, ...listOf(step.notice?.())]),
    ...(limits.length > 0 && { limits }),
    appGuards,
    steps: stepsInRunningOrder(view),
  };
}

/**
 * What guards each endpoint. The app need not be initialized, so no port is opened and no
 * initializer runs. Call it once the prefix, the versioning and `protectPaths` are set.
 *
 * @example
 * const app = await NestFactory.create(AppModule);
 * console.log(formatEndpointReport(await endpointReport(app)));
 */
export async function endpointReport(app: AppLike): Promise<EndpointReport[]> {
  return (await viewEndpoints(app)).map(reportOf);
}

export function describeRoute({ method, path, version, host }: Route): string {
  return `${method} ${path}${version ? ` (version ${version})` : ''}${host ? ` (host ${host})` : ''}`;
}

/** Such as `GET /missions (MissionsController.list)`. */
export function labelOf({ plan }: CheckedEndpoint, route: Route): string {
  return `${describeRoute(route)} (${plan.endpoint.name})`;
}
