/**
 * All that the package knows of Nest beyond its public API. `nest-internals.spec.ts` holds each
 * piece against the installed Nest.
 *
 * - Nest has no public way to list handlers, so discovery reads the metadata of its decorators.
 *   The keys of optional packages are spelled out, since those may not be installed.
 * - Route templates come from Nest's own path builder. A copy would drift from the router.
 */
import type { RequestMethod, Type } from '@nestjs/common';
import * as constants from '@nestjs/common/constants.js';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { RoutePathFactory } from '@nestjs/core/router/route-path-factory.js';

export const NEST = {
  path: constants.PATH_METADATA,
  method: constants.METHOD_METADATA,
  version: constants.VERSION_METADATA,
  host: constants.HOST_METADATA,
  modulePath: constants.MODULE_PATH,
  guards: constants.GUARDS_METADATA,
  interceptors: constants.INTERCEPTORS_METADATA,
  filters: constants.EXCEPTION_FILTERS_METADATA,
  routeArguments: constants.ROUTE_ARGS_METADATA,
  passthrough: constants.RESPONSE_PASSTHROUGH_METADATA,
  sse: constants.SSE_METADATA,
  render: constants.RENDER_METADATA,
  redirect: constants.REDIRECT_METADATA,
  scope: constants.SCOPE_OPTIONS_METADATA,
  parameterTypes: constants.PARAMTYPES_METADATA,
  injectedParameters: constants.SELF_DECLARED_DEPS_METADATA,
  optionalParameters: constants.OPTIONAL_DEPS_METADATA,
  injectedProperties: constants.PROPERTY_DEPS_METADATA,
  gateway: 'websockets:is_gateway',
  gatewayServer: 'websockets:is_socket',
  gatewayOptions: 'websockets:gateway_options',
  gatewayPort: 'port',
  isSubscriber: 'websockets:message_mapping',
  message: 'message',
  pattern: 'microservices:pattern',
  resolverType: 'graphql:resolver_type',
  resolverName: 'graphql:resolver_name',
  fieldResolver: 'graphql:resolve_property',
  referenceResolver: 'graphql:resolve_reference',
  graphqlOptions: 'GqlModuleOptions',
  graphqlSchemaHost: 'GraphQLSchemaHost',
} as const;

/** Keys of `@Res()` and `@Next()` among a handler's route arguments. */
export const RESPONSE_ARGUMENT = /^[12]:\d+$/;

export type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
export type ProviderWrapper = NonNullable<ReturnType<NestModule['providers']['get']>>;
export type RoutePathParts = Parameters<RoutePathFactory['create']>[0];

export function routePaths(
  config: ApplicationConfig,
  parts: RoutePathParts,
  method: RequestMethod,
): string[] {
  return new RoutePathFactory(config).create(parts, method);
}

/** Lets Nest find an enhancer class that was attached after it scanned `module`. */
export function addEnhancer(module: NestModule, type: Type, provider: ProviderWrapper): void {
  if (!module.injectables.has(type)) module.injectables.set(type, provider);
}

export function metadataOf<T>(key: string | symbol, target: object): T | undefined {
  return Reflect.getMetadata(key, target) as T | undefined;
}

/** Puts an enhancer ahead of those that `target` already has, once. */
export function prependEnhancer(key: string, enhancer: object, target: object): void {
  const present = metadataOf<object[]>(key, target) ?? [];
  if (!present.includes(enhancer)) Reflect.defineMetadata(key, [enhancer, ...present], target);
}
