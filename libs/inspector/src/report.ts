import type { Route, Step, Transport } from '../../core/src/index.js';
import { viewEndpoints, type AppLike, type EndpointView } from './app-view.js';

/** What guards one endpoint. */
export interface EndpointReport {
  readonly name: string;
  readonly transport: Transport;
  readonly routes: readonly Route[];
  /**
   * Who may call: anyone (`open`), guests if a check agrees (`conditional`), signed-in callers who
   * pass the policies (`protected`), nobody in this environment (`hidden`), or whoever passed the
   * GraphQL operation (`inherited`).
   */
  readonly access: 'open' | 'conditional' | 'protected' | 'hidden' | 'inherited';
  /** Whether the guard runs here. It can be `false` only with `global: false`. */
  readonly guarded: boolean;
  /** `['*']` where a selector chooses them for each request. */
  readonly schemes: readonly string[];
  readonly policies: readonly string[];
  /** In the order in which they run, pre-checks included. */
  readonly middleware: readonly string[];
  readonly readiness: readonly string[];
  readonly cache: readonly string[];
  /** The app's own guards, which run too and may refuse more. */
  readonly appGuards: readonly string[];
  /** The whole plan. */
  readonly steps: readonly { readonly stage: Step['stage']; readonly name: string }[];
}

function accessOf({ plan, access }: EndpointView): EndpointReport['access'] {
  if (plan.steps.some((step) => step.hides)) return 'hidden';
  if (!access) return plan.endpoint.kind === 'field' ? 'inherited' : 'open';
  const answers = [access.rule, ...access.resources.map((it) => it.rule)].map((rule) =>
    rule ? rule.predict(undefined) : true,
  );
  if (answers.includes(false)) return 'protected';
  return answers.includes(undefined) ? 'conditional' : 'open';
}

function reportOf(view: EndpointView): EndpointReport {
  const { plan, access, appGuards } = view;
  const { name, transport, routes } = plan.endpoint;
  const steps = plan.steps.filter((step) => !step.isHousekeeping);
  const namesOf = (test: (step: Step) => boolean) => steps.filter(test).map((step) => step.name);
  const isCache = (step: Step) => step.stage === 'cache' || step.name.startsWith('Cache-Control: ');
  return {
    name,
    transport,
    routes,
    access: accessOf(view),
    guarded: plan.guarded,
    schemes: access ? (access.schemes?.map((scheme) => scheme.name) ?? ['*']) : [],
    policies: namesOf((step) => step.stage === 'authorize' || step.stage === 'resource'),
    middleware: namesOf(
      (step) => ['environment', 'beforeAuth', 'middleware'].includes(step.stage) && !isCache(step),
    ),
    readiness: namesOf((step) => step.stage === 'readiness').flatMap((it) =>
      it.replace(/^ready: /, '').split(', '),
    ),
    cache: namesOf(isCache),
    appGuards,
    steps: steps.map((step) => ({ stage: step.stage, name: step.name })),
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
