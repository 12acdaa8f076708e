import {
  ACCESS_OPTIONS,
  Authorizer,
  byKey,
  confinementsOfResource,
  RuleWriter,
  Schemes,
  type AccessOptions,
  type EndpointAccess,
} from '../../../access/src/index.js';
import { FeatureRegistry, PlanCompiler, type Route } from '../../../core/src/index.js';
import {
  labelOf,
  optional,
  rulesOf,
  viewEndpoints,
  type AppLike,
  type CheckedEndpoint,
  type EndpointView,
} from '../../../inspector/src/index.js';
import { checkWriterFor, nameOf } from './checks.js';
import {
  VERSION,
  type AccessSnapshot,
  type EndpointData,
  type ResourceData,
  type SnapshotData,
} from './format.js';
import { hasLimitedKey, schemeDataOf } from './schemes.js';

function withoutEmpty<T extends object>(fields: { [K in keyof T]: T[K] | false }): T {
  const isEmpty = (value: unknown) => !value || (Array.isArray(value) && value.length === 0);
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => !isEmpty(value))) as T;
}

function resourcesOf({ rule, resources }: EndpointAccess, writer: RuleWriter): ResourceData[] {
  return resources.map(({ loader, idPlace, rule: own }, index) => {
    const earlier = [rule, ...resources.slice(0, index).map((it) => it.rule)];
    const name = nameOf(loader) || 'loader';
    return withoutEmpty<ResourceData>({
      loader: name,
      code: writer.codeOf(`${name} ${idPlace}`, loader, writer.fingerprintOf(loader, 'load')),
      id: idPlace,
      within: confinementsOfResource(own, earlier).map(({ source, field, step }) => ({
        ...writer.placeOf(source, undefined),
        field,
        ...(source.resource !== undefined && {
          of: { resource: step - 1, field: source.resource },
        }),
      })),
      policy: own && writer.write(own),
    });
  });
}

/**
 * Records what guards every endpoint: its schemes and policies, the roles, and `protectPaths`. It runs no handler, check or
 * scheme. Commit it as JSON, and compare it with `diffAccess`.
 *
 * @example
 * const json = JSON.stringify(await accessSnapshot(app), null, 2);
 */
export async function accessSnapshot(app: AppLike): Promise<AccessSnapshot> {
  const views = await viewEndpoints(app);
  const authorizer = optional(app, Authorizer);
  const options = authorizer ? app.get<AccessOptions>(ACCESS_OPTIONS, { strict: false }) : {};
  const allSchemes = [...(optional(app, Schemes)?.byName.values() ?? [])];
  const { fences } = app.get(FeatureRegistry, { strict: false });
  const writer = new RuleWriter(
    [...(authorizer?.named.values() ?? []), ...views.flatMap(rulesOf)],
    app.get(PlanCompiler, { strict: false }).classes.fingerprintOf,
  );
  const checksOf = checkWriterFor(app, views, writer);

  // One path may be protected twice, and two modules may each have a class of one name.
  const labels = new Map<Route, string>();
  const taken = new Set<string>();
  for (const view of views.toSorted((a, b) => a.position - b.position))
    for (const route of view.plan.endpoint.routes) {
      let label = labelOf(view, route);
      for (let number = 2; taken.has(label); number++) label = `${labelOf(view, route)} ${number}`;
      taken.add(label);
      labels.set(route, label);
    }
  const labelsOf = (all: readonly CheckedEndpoint[]) =>
    [...new Set(all.flatMap(({ plan }) => plan.endpoint.routes))].map((it) => labels.get(it)!);

  function dataOf(view: EndpointView, route: Route): EndpointData {
    const { plan, access, carriers } = view;
    const { defaultSchemes } = options;
    const carriedBy = carriers && !carriers.areGuesses ? carriers.ways.map((it) => it.at(-1)!) : [];
    writer.beginEndpoint();
    return withoutEmpty<EndpointData>({
      isHidden: plan.isHidden,
      isField: plan.endpoint.kind === 'field',
      protects: fences.includes(plan.endpoint) && route.path,
      behind: labelsOf(view.ahead(route)),
      carriedBy: labelsOf(carriedBy),
      inheritsCaller: carriedBy.length > 0 && !access?.namesSchemes,
      schemes: access && (access.schemes ?? allSchemes).map(({ name }) => name),
      chosenBy: access && !access.schemes && writer.fingerprintOf(defaultSchemes!, 'select'),
      merge: access?.merge,
      policies: access?.rule && access.levels.map((it) => writer.write(it)),
      resources: access && resourcesOf(access, writer),
      checks: checksOf(view),
    });
  }

  const endpoints = views.flatMap((view) =>
    view.plan.endpoint.routes.map((route) => [labels.get(route)!, dataOf(view, route)] as const),
  );
  const sources = Object.entries(options.schemes ?? {}).toSorted(byKey);
  const schemes = sources.map(([name, source]) => [name, schemeDataOf(source)] as const);
  const snapshot: SnapshotData = {
    version: VERSION,
    schemes: Object.fromEntries(schemes),
    ...(authorizer?.fingerprintsOfOptions() ?? { hooks: {}, families: {} }),
    mayLimitCallers:
      options.enrich !== undefined ||
      schemes.some(([, { code }]) => code) ||
      allSchemes.some(({ shape }) => shape.signIn !== undefined) ||
      sources.some(([, source]) => hasLimitedKey(source)),
    roles: authorizer?.roles.data ?? {},
    policies: writer.policies,
    endpoints: Object.fromEntries(endpoints),
  };
  // What is compared in memory is then just what would have been read from a file.
  return JSON.parse(JSON.stringify(snapshot)) as AccessSnapshot;
}
