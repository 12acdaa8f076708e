import * as constants from '@nestjs/common/constants.js';

/** Nest draws such a name for each `mixin()` and each `Reflector.createDecorator()`, anew in every process. */
export const isDrawnName = (name: unknown): boolean => /^[\da-f]{21}$/.test(String(name));

const OF_NEST = new Set<unknown>(Object.values(constants));
const OF_PACKAGES = /^(design:|swagger\/|graphql:|microservices:|websockets:|__module_path__)/;

/** Whether a key of metadata is one that the app or a library has set, so that one of its guards may read it. */
export function isAppMetadata(key: unknown): boolean {
  return !OF_NEST.has(key) && !OF_PACKAGES.test(String(key));
}
