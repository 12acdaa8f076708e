import { RequestMethod, VersioningType, VERSION_NEUTRAL } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { Host } from '../endpoints/discovery.js';
import type { Route } from '../endpoints/endpoint.js';
import { metadataOf, NEST, routePaths, type RoutePathParts } from '../nest-internals.js';
import { listOf, withLeadingSlash } from '../util/text.js';

type Version = RoutePathParts['methodVersion'];

const pathsOf = (target: object) =>
  listOf(metadataOf<string | string[]>(NEST.path, target)).map(withLeadingSlash);

export function httpRoutes(
  host: Host,
  handler: object,
  modules: ModulesContainer,
  config: ApplicationConfig,
): Route[] {
  const method = metadataOf<RequestMethod>(NEST.method, handler);
  if (method === undefined) return [];

  const { metatype } = host.module;
  const versioning = config.getVersioning();
  const prefix = config.getGlobalPrefix();
  const parts: RoutePathParts = {
    globalPrefix: prefix && withLeadingSlash(prefix),
    modulePath:
      metadataOf(NEST.modulePath + modules.applicationId, metatype) ??
      metadataOf(NEST.modulePath, metatype),
    versioningOptions: versioning,
    methodVersion: metadataOf<Version>(NEST.version, handler),
    controllerVersion:
      versioning && (metadataOf<Version>(NEST.version, host.type) ?? versioning.defaultVersion),
  };

  const offPath = versioning && versioning.type !== VersioningType.URI;
  const version = listOf(offPath ? (parts.methodVersion ?? parts.controllerVersion) : undefined)
    .filter((it) => it !== VERSION_NEUTRAL)
    .join(', ');
  const hosts = listOf(metadataOf<string | RegExp>(NEST.host, host.type)).join(', ');
  const filters = { ...(version && { version }), ...(hosts && { host: hosts }) };

  return pathsOf(host.type)
    .flatMap((ctrlPath) =>
      pathsOf(handler).flatMap((methodPath) =>
        routePaths(config, { ...parts, ctrlPath, methodPath }, method),
      ),
    )
    .map((path) => ({ method: RequestMethod[method], path, ...filters }));
}
