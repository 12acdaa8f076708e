import { Inject, Injectable, type CanActivate, type Type } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import type { DiscoveredEndpoint } from '../endpoints/discovered-endpoint.js';
import { MarkSentinel } from '../marks/mark-sentinel.js';
import { TRANSPORT_DRIVERS, type TransportDriver } from '../messages/transport-driver.js';
import {
  globalEnhancers,
  hasGlobalFilters,
  hasGlobalInterceptors,
  requestScopedGlobalGuards,
  singletonEnhancer,
  type EnhancerKind,
} from '../nest/enhancers.js';
import { metadataOf, NEST } from '../nest/metadata.js';
import { providerIn } from '../nest/modules.js';
import { overridesOf } from '../nest/overrides.js';
import { isRecord } from '../util/text.js';
import { FeatureRegistry } from './feature-registry.js';
import { rankOf } from './first-guards.js';

/** Set on the package's guards. The app puts a `chosen` one in place, and the package a `general` one. */
export const GUARD_ROLE = Symbol('nest-gatehouse guard');

/** One of the app's own guards, where it applies to an endpoint. */
export interface AppGuard {
  readonly type: Type;
  /** Unset for a guard that is request-scoped or transient. */
  readonly instance: CanActivate | undefined;
  readonly isGlobal: boolean;
  /** The app has named an instance, and not a class. Nest makes one for an `APP_GUARD` too. */
  readonly isInstance?: boolean;
}

/** A class or an instance, as `@UseGuards` takes it. */
type Guard = object;

function classOf(guard: Guard): Type & { [GUARD_ROLE]?: 'general' | 'chosen' } {
  return (isRecord(guard) ? guard.constructor : guard) as Type;
}

const isOurs = (guard: Guard) => classOf(guard)[GUARD_ROLE] !== undefined;

function localGuardsOf({ controller, functions }: DiscoveredEndpoint): Guard[] {
  const ofClass = metadataOf<Guard[]>(NEST.guards, controller) ?? [];
  const handler = functions.at(-1);
  return ofClass.concat((handler && metadataOf<Guard[]>(NEST.guards, handler)) ?? []);
}

/** Knows which guards and interceptors the app has put on its endpoints. */
@Injectable()
export class AppEnhancers {
  private readonly hasOwnFilters = new WeakMap<DiscoveredEndpoint, boolean>();
  constructor(
    private readonly config: ApplicationConfig,
    private readonly modules: ModulesContainer,
    private readonly registry: FeatureRegistry,
    @Inject(TRANSPORT_DRIVERS) private readonly drivers: readonly TransportDriver[],
  ) {}

  /** The app's guards that Nest runs for an endpoint, in Nest's order. */
  guardsOn(endpoint: DiscoveredEndpoint): AppGuard[] {
    if (endpoint.kind === 'mount' || endpoint.kind === 'connection') return [];
    if (this.driverOf(endpoint)?.skippedEnhancers?.(endpoint, false)) return [];

    const local = localGuardsOf(endpoint);
    const [global, scoped] = [
      this.config.getGlobalGuards(),
      requestScopedGlobalGuards(this.config),
    ];
    if (local.length + scoped.length === 0 && global.every(isOurs)) return [];

    const instanceOf = (guard: Guard) =>
      isRecord(guard) ? guard : singletonEnhancer(guard, endpoint.modules[0], this.modules);
    const describe = (guards: Guard[], isGlobal: boolean) =>
      guards
        .filter((guard) => !isOurs(guard))
        .map((guard) => ({
          type: this.overriddenBy(guard) ?? classOf(guard),
          instance: instanceOf(guard) as CanActivate,
          isGlobal,
          isInstance: isRecord(guard),
        }));
    return [
      ...describe(global, true),
      ...scoped.map((type) => ({
        type,
        instance: undefined,
        isGlobal: true,
      })),
      ...describe(local, false),
    ];
  }

  /** The objects that have the methods of the app's enhancers: each instance, or the prototype if Nest makes many. */
  holdersOf(kind: EnhancerKind, endpoint: DiscoveredEndpoint): object[] {
    const local = [endpoint.controller, ...endpoint.functions].flatMap(
      (it) => metadataOf<object[]>(NEST[kind], it) ?? [],
    );
    return [...globalEnhancers(kind, this.config), ...local]
      .filter((it) => !isOurs(it) && it !== MarkSentinel)
      .flatMap((it) =>
        isRecord(it)
          ? it
          : (endpoint.modules.length > 0 ? endpoint.modules : [undefined]).map(
              (home): unknown =>
                singletonEnhancer(it, home, this.modules) ?? (it as Type).prototype,
            ),
      )
      .filter(isRecord);
  }

  /** For the report. */
  guardNamesOn(endpoint: DiscoveredEndpoint): string[] {
    const note = this.driverOf(endpoint)?.globalGuardsNote;
    return this.guardsOn(endpoint).map(({ type, isGlobal }) =>
      isGlobal && note ? `${type.name} (${note})` : type.name,
    );
  }

  /** The classes of the app's guards that see only the requests which the steps have let through. */
  guardsAfterSteps(endpoint: DiscoveredEndpoint): Type[] {
    const { isGlobal, runFirst } = this.registry;
    return this.guardsOn(endpoint)
      .filter((guard) => rankOf(guard, runFirst) === undefined && (isGlobal || !guard.isGlobal))
      .map((guard) => guard.type);
  }

  /** Whether the package's guard is switched on for `endpoint`, globally or through `@UseGuards`. */
  isGuarded(endpoint: DiscoveredEndpoint): boolean {
    if (this.registry.isGlobal || endpoint.kind === 'mount') return true;
    return [...this.config.getGlobalGuards(), ...localGuardsOf(endpoint)].some(
      (guard) => classOf(guard)[GUARD_ROLE] === 'chosen',
    );
  }

  /**
   * App-wide defaults do not apply to the package's own paths. Nor do they apply to a GraphQL field, whose operation has
   * already passed them.
   */
  takesDefaults(endpoint: DiscoveredEndpoint): boolean {
    return endpoint.kind !== 'mount' && endpoint.kind !== 'field' && this.isGuarded(endpoint);
  }

  /** Whether the app has interceptors that run around the plan's own. */
  hasOuterInterceptors({ controller }: DiscoveredEndpoint): boolean {
    const ofClass = metadataOf<unknown[]>(NEST.interceptors, controller) ?? [];
    return ofClass.length > 0 || hasGlobalInterceptors(this.config);
  }

  /** Whether the app has an exception filter for an endpoint. Ask only once the app runs. */
  hasFilters(endpoint: DiscoveredEndpoint): boolean {
    let hasOwn = this.hasOwnFilters.get(endpoint);
    if (hasOwn === undefined) {
      const filters = [endpoint.controller, ...endpoint.functions].flatMap(
        (it) => metadataOf<unknown[]>(NEST.filters, it) ?? [],
      );
      this.hasOwnFilters.set(endpoint, (hasOwn = filters.some((it) => it !== MarkSentinel)));
    }
    return hasOwn || hasGlobalFilters(this.config);
  }

  /** The guard of `runFirst` that a test has replaced with `instance`, by `overrideProvider`. */
  private overriddenBy(instance: object): Type | undefined {
    const { modules } = this;
    return this.registry.runFirst
      .filter((type) => overridesOf(modules).has(type))
      .find((type) =>
        [...modules.values()].some((it) => providerIn(it, type)?.instance === instance),
      );
  }

  driverOf(endpoint: DiscoveredEndpoint): TransportDriver | undefined {
    return this.drivers.find((driver) => driver.transport === endpoint.transport);
  }
}
