import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { DiscoveredEndpoint } from '../endpoints/discovered-endpoint.js';
import { metadataOf, NEST } from '../nest-internals.js';
import { fieldsRun } from '../transports/graphql-module.js';
import { isRecord } from '../util/text.js';

/** Set on the package's guards. `general` ones stand in for the global guard. */
export const GUARD_ROLE = Symbol('nest-gatehouse guard');

type Guard = object;

function classOf(guard: Guard): { name: string; [GUARD_ROLE]?: 'general' | 'chosen' } {
  return isRecord(guard) ? guard.constructor : (guard as () => void);
}

function localGuardsOf({ controller, functions }: DiscoveredEndpoint): Guard[] {
  return [controller, ...functions.slice(-1)].flatMap(
    (target) => metadataOf<Guard[]>(NEST.guards, target) ?? [],
  );
}

const namesOf = (guards: readonly Guard[]) =>
  guards.map(classOf).flatMap((type) => (type[GUARD_ROLE] ? [] : type.name));

/** The names of the app's own guards on an endpoint. */
export function appGuardsOf(
  endpoint: DiscoveredEndpoint,
  config: ApplicationConfig,
  servesHttp: boolean,
): string[] {
  if (endpoint.kind === 'mount' || endpoint.kind === 'connection') return [];
  const global = [
    ...namesOf(config.getGlobalGuards()),
    ...config.getGlobalRequestGuards().map((provider) => provider.metatype?.name ?? 'guard'),
  ];
  // How the microservices of a hybrid app are connected cannot be seen from here.
  const proviso = endpoint.transport === 'rpc' && servesHttp ? ' (with inheritAppConfig)' : '';
  return [...global.map((name) => name + proviso), ...namesOf(localGuardsOf(endpoint))];
}

/** Whether the guard is switched on for `endpoint`, globally or through `@UseGuards`. */
export function isGuarded(
  endpoint: DiscoveredEndpoint,
  isGlobal: boolean,
  config: ApplicationConfig,
): boolean {
  if (isGlobal || endpoint.kind === 'mount') return true;
  return [...config.getGlobalGuards(), ...localGuardsOf(endpoint)].some(
    (guard) => classOf(guard)[GUARD_ROLE] === 'chosen',
  );
}

/** Which of the enhancers that a GraphQL field's steps need does Nest leave out? */
export function skippedEnhancers(
  endpoint: DiscoveredEndpoint,
  hasAround: boolean,
  modules: ModulesContainer,
): string[] {
  const method = endpoint.transport === 'graphql' ? endpoint.routes[0]!.method : undefined;
  if (method !== 'FIELD' && method !== 'ROOT_FIELD' && method !== 'REFERENCE') return [];
  const needed = hasAround ? (['guards', 'interceptors'] as const) : (['guards'] as const);
  return needed.filter((enhancer) => !fieldsRun(enhancer, modules));
}
