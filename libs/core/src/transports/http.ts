import { RequestMethod, VersioningType, VERSION_NEUTRAL } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { Host } from '../endpoints/discovery.js';
import type { Route } from '../endpoints/endpoint.js';
import { metadataOf, NEST, routePaths, type RoutePathParts } from '../nest-internals.js';
import { listOf, withLeadingSlash } from '../util/text.js';

type Version = RoutePathParts['methodVersion'];

const pathsOf = (target: object) =>
  listOf(metadataOf<string | string[]>(NEST.path, target)).map(withLeadingSlash);

/** Reads what a controller's handlers share once, and gives the function that finds their routes. */
export function httpRoutesOf(
  host: Host,
  modules: ModulesContainer,
  config: ApplicationConfig,
): (handler: object) => Route[] {
  const { metatype } = host.module;
  const versioningOptions = config.getVersioning();
  const prefix = config.getGlobalPrefix();
  const globalPrefix = prefix && withLeadingSlash(prefix);
  const modulePath =
    metadataOf<string>(NEST.modulePath + modules.applicationId, metatype) ??
    metadataOf<string>(NEST.modulePath, metatype);
  const controllerVersion =
    versioningOptions &&
    (metadataOf<Version>(NEST.version, host.type) ?? versioningOptions.defaultVersion);
  const isOffPath = versioningOptions && versioningOptions.type !== VersioningType.URI;
  const hosts = listOf(metadataOf<string | RegExp>(NEST.host, host.type)).join(', ');
  const ctrlPaths = pathsOf(host.type);

  return (handler) => {
    const method = metadataOf<RequestMethod>(NEST.method, handler);
    if (method === undefined) return [];
    const methodVersion = versioningOptions && metadataOf<Version>(NEST.version, handler);
    const version = listOf(isOffPath ? (methodVersion ?? controllerVersion) : undefined)
      .filter((it) => it !== VERSION_NEUTRAL)
      .join(', ');
    const filters = { ...(version && { version }), ...(hosts && { host: hosts }) };

    const routes: Route[] = [];
    for (const ctrlPath of ctrlPaths) {
      for (const methodPath of pathsOf(handler)) {
        const parts: RoutePathParts = {
          globalPrefix,
          modulePath,
          versioningOptions,
          controllerVersion,
          methodVersion,
          ctrlPath,
          methodPath,
        };
        for (const path of routePaths(config, parts, method))
          routes.push({ method: RequestMethod[method], path, ...filters });
      }
    }
    return routes;
  };
}
