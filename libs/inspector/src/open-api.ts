import { ApplicationConfig } from '@nestjs/core';
import { Schemes, type NamedScheme } from '../../access/src/index.js';
import { optional, viewEndpoints, type AppLike, type EndpointView } from './app-view.js';

/** The parts of an OpenAPI document that are touched. `SwaggerModule.createDocument()` gives one. */
export interface OpenApiDocument {
  paths: object;
  components?: object;
}

interface Operation {
  operationId?: string;
  security?: Record<string, string[]>[];
  responses?: Record<string, unknown>;
}

const METHODS = [
  'get',
  'put',
  'post',
  'delete',
  'options',
  'head',
  'patch',
  'trace',
  'search',
  'query',
];

/** `/a/:id`, `/a/{id}` and `/a/*rest` have one shape. */
function shapeOf(path: string): string {
  const shape = path
    .replace(/\{\/([:*]\w+)\}/g, '/$1')
    .replace(/\{[:*]?\w+\}|[:*]\w+(\([^)]*\))?\??|\*/g, '{}');
  return shape.replace(/(.)\/$/, '$1');
}

function indexByRoute(views: readonly EndpointView[], prefix: string): Map<string, EndpointView[]> {
  const index = new Map<string, EndpointView[]>();
  const start = `/${prefix.replace(/^\/|\/$/g, '')}`;
  for (const view of views.filter(
    ({ plan }) => plan.endpoint.transport === 'http' && plan.endpoint.kind === 'handler',
  )) {
    for (const { method, path } of view.plan.endpoint.routes) {
      // With `ignoreGlobalPrefix`, the document has the paths without it.
      const bare =
        prefix && `${path}/`.startsWith(`${start}/`)
          ? [`bare ${method} ${shapeOf(path.slice(start.length) || '/')}`]
          : [];
      for (const key of [`${method} ${shapeOf(path)}`, ...bare])
        index.set(key, [...(index.get(key) ?? []), view]);
    }
  }
  return index;
}

/** Handlers that differ by version or host share a path, and the document shows one of them. */
function viewOf(
  operation: Operation,
  candidates: readonly EndpointView[],
): EndpointView | undefined {
  const isNamed = ({ plan: { endpoint } }: EndpointView) =>
    `${operation.operationId}_`.startsWith(`${endpoint.controller.name}_${endpoint.handler}_`);
  return candidates.findLast(isNamed) ?? candidates.at(-1);
}

function describe(
  operation: Operation,
  { plan, access }: EndpointView,
  all: readonly NamedScheme[],
): NamedScheme[] {
  const rules = [access?.rule, ...(access?.resources.map((it) => it.rule) ?? [])].filter(
    (rule) => rule !== undefined,
  );
  const schemes = access ? (access.schemes ?? all) : [];
  const described = schemes.filter((scheme) => scheme.shape.openApi);
  const guests = rules.map((rule) => rule.predict(undefined));
  const scopes = [...new Set(rules.flatMap((rule) => rule.scopes))];

  // OpenAPI 3.0 allows a list of scopes for these two types only.
  const takesScopes = (scheme: NamedScheme) =>
    ['oauth2', 'openIdConnect'].includes(scheme.shape.openApi!.type as string);
  const security = described.map((scheme) => ({
    [scheme.name]: takesScopes(scheme) ? scopes : [],
  }));
  if (access)
    operation.security ??=
      guests.includes(false) || security.length === 0 ? security : [{}, ...security];

  const responses = (operation.responses ??= {});
  const mayDeny = guests.some((answer) => answer !== true);
  const canChallenge = (access?.challenge ? [access.challenge] : schemes).some(
    (scheme) => scheme.shape.challenge !== undefined,
  );
  const anyCaller = {
    id: '',
    name: undefined,
    roles: [],
    scopes: [],
    claims: {},
    scheme: '',
    identities: [],
  };
  const demands = rules.filter((rule) => rule.predict(anyCaller) !== true);
  if (mayDeny && canChallenge)
    responses['401'] ??= { description: 'No valid credential was sent.' };
  if (demands.length > 0 || (mayDeny && !canChallenge)) {
    responses['403'] ??= {
      description: `The caller is not allowed${demands.length > 0 ? `. It takes: ${demands.map((rule) => rule.description).join('; ')}` : ''}.`,
    };
  }
  if (access?.resources.length) responses['404'] ??= { description: 'There is no such resource.' };
  if (plan.steps.some((step) => step.stage === 'readiness')) {
    responses['503'] ??= {
      description: 'What the operation needs is not ready yet.',
      headers: { 'Retry-After': { schema: { type: 'integer' } } },
    };
  } else if (mayDeny)
    responses['503'] ??= { description: 'The credential or the policy could not be checked.' };
  return described;
}

/**
 * Gives a copy of an OpenAPI document with the security schemes, each operation's requirements, and
 * its 401, 403 and 503 responses. What the document already says is kept.
 *
 * @example
 * const document = await withGatehouse(app, SwaggerModule.createDocument(app, config));
 * SwaggerModule.setup('docs', app, document);
 */
export async function withGatehouse<D extends OpenApiDocument>(
  app: AppLike,
  document: D,
): Promise<D> {
  const copy = JSON.parse(JSON.stringify(document)) as D;
  const index = indexByRoute(
    await viewEndpoints(app),
    app.get(ApplicationConfig, { strict: false }).getGlobalPrefix(),
  );
  const all = [...(optional(app, Schemes)?.byName.values() ?? [])];
  const securitySchemes: Record<string, unknown> = {};

  for (const [path, item] of Object.entries(
    copy.paths as Record<string, Record<string, Operation>>,
  )) {
    for (const [method, operation] of Object.entries(item).filter(([name]) =>
      METHODS.includes(name),
    )) {
      const keys = ['', 'bare '].flatMap((kind) =>
        [method.toUpperCase(), 'ALL'].map((it) => `${kind}${it} ${shapeOf(path)}`),
      );
      const view = viewOf(operation, keys.map((key) => index.get(key)).find(Boolean) ?? []);
      for (const scheme of view ? describe(operation, view, all) : [])
        securitySchemes[scheme.name] = scheme.shape.openApi;
    }
  }
  const components = (copy.components ??= {}) as { securitySchemes?: object };
  components.securitySchemes = { ...securitySchemes, ...components.securitySchemes };
  return copy;
}
