// What a snapshot can say of the guards and steps that are no policy, but have a say in who gets in.
import { ModulesContainer } from '@nestjs/core';
import type { CheckData, RuleWriter } from '../../../access/src/index.js';
import {
  AppEnhancers,
  fingerprintOfSettings,
  isAppMetadata,
  isBuiltByNest,
  isDrawnName,
  type DiscoveredEndpoint,
} from '../../../core/src/index.js';
import type { AppLike, CheckedEndpoint } from '../../../inspector/src/index.js';

export const nameOf = ({ name }: { name?: string }): string =>
  isDrawnName(name) ? 'a mixin' : (name ?? '');

const isFlag = (value: unknown) =>
  typeof value === 'object' && value !== null
    ? Object.keys(value).length === 0
    : typeof value !== 'string' && typeof value !== 'number';

/** Gives the function that writes the checks of one of `all`. */
export function checkWriterFor(app: AppLike, all: readonly CheckedEndpoint[], writer: RuleWriter) {
  const enhancers = app.get(AppEnhancers, { strict: false });
  const modules = app.get(ModulesContainer, { strict: false });
  const firstUsers = new Map<unknown, string>();
  for (const { plan } of all.toReversed())
    for (const key of plan.endpoint.levels.flatMap((it) => it.keys))
      firstUsers.set(key, plan.endpoint.name);

  /** A guard such as the usual `RolesGuard` decides by what decorators have put on the endpoint. */
  function metadataOf({ levels }: DiscoveredEndpoint): string[][] {
    const hashOf = (key: unknown, value: unknown) =>
      // Two decorators with a random key and no argument differ only in where they are used.
      fingerprintOfSettings([isDrawnName(key) ? isFlag(value) && firstUsers.get(key) : key, value]);
    return levels.map(({ target, keys }) =>
      keys
        .filter((key) => isAppMetadata(key) && !String(key).startsWith('gatehouse:'))
        .map((key) => hashOf(key, Reflect.getOwnMetadata(key, target)))
        .toSorted(),
    );
  }

  const builtByNest = new Map<object, boolean>();
  /** The fields of an instance that the app has made are its arguments. */
  function isMadeByApp(instance: object): boolean {
    if (!builtByNest.has(instance)) builtByNest.set(instance, isBuiltByNest(instance, modules));
    return !builtByNest.get(instance);
  }

  const checkOf = (check: string, code: object, settings: unknown): CheckData => ({
    check,
    code: writer.codeOf(check, code, fingerprintOfSettings(settings)),
  });
  return ({ plan: { endpoint }, checks }: CheckedEndpoint): CheckData[] => [
    ...checks.map((step) =>
      checkOf(step.name, step, step.refusesWith ? step.test : Reflect.get(step, 'run')),
    ),
    ...enhancers.guardsOn(endpoint).map(({ type, instance, isInstance }) => {
      const own = isInstance && isMadeByApp(instance!) ? instance! : type;
      const hash = fingerprintOfSettings(own, { isService: true });
      return checkOf(`guard ${nameOf(type)}`, own, [hash, metadataOf(endpoint)]);
    }),
  ];
}
