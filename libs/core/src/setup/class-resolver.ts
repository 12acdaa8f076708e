import { Scope, type InjectionToken, type Type } from '@nestjs/common';
import {
  ContextIdFactory,
  REQUEST,
  type ContextId,
  type ModuleRef,
  type ModulesContainer,
} from '@nestjs/core';
import type { Exchange } from '../contracts/exchange.js';
import { dependenciesOf } from '../nest/dependencies.js';
import { metadataOf, NEST } from '../nest/metadata.js';
import {
  isRequestScoped,
  isSingleton,
  isUnresolvedDependency,
  providerIn,
  refOf,
  type NestModule,
} from '../nest/modules.js';
import { overridesOf, type Override } from '../nest/overrides.js';
import type { Awaitable } from '../util/awaitable.js';
import { isClass } from '../util/classes.js';
import { fingerprintOfCode } from '../util/code-fingerprint.js';

/** Gives the one instance of a class or, if it is request-scoped, that of the request. */
export type Supplier<T> = ((exchange: Exchange | undefined) => Awaitable<T>) & {
  /** Absent for a request-scoped class. */
  instance?: T;
};

/**
 * Finds instances for the classes named in marks and options. A class that is a provider is used
 * as it is. Any other is built, as Nest builds a guard, in the nearest module that can supply its
 * dependencies.
 */
export class ClassResolver {
  /** What the classes built here depend on: Nest's own graph does not list them. */
  readonly injected = new Set<InjectionToken>();
  private readonly suppliers = new Map<
    InjectionToken,
    Map<NestModule | undefined, Promise<Supplier<unknown>>>
  >();
  /** For a provider with `useClass`: the class that takes its token's place. */
  private readonly replacements = new Map<unknown, object>();
  private readonly contextIds = new WeakMap<object, ContextId>();

  constructor(private readonly modules: ModulesContainer) {}

  /** `token` is what the class is provided under, if that is not the class itself. */
  supplierOf<T>(
    type: Type<T>,
    near: Type | undefined,
    token: InjectionToken,
  ): Promise<Supplier<T>> {
    const all = [...this.modules.values()];
    const home = all.find((module) => module.metatype === near);
    const hosts = home ? [home, ...all.filter((module) => module !== home)] : all;
    const owner = hosts.find((module) => providerIn(module, token));

    const known =
      this.suppliers.get(token) ?? new Map<NestModule | undefined, Promise<Supplier<unknown>>>();
    this.suppliers.set(token, known);
    // Nest has applied `overrideProvider` to a class that is a provider, and to no other.
    const override = overridesOf(this.modules).get(token);
    if (override && !(owner && override.isProvider)) {
      if (!known.has(undefined)) known.set(undefined, this.overridden(override, hosts));
      return known.get(undefined) as Promise<Supplier<T>>;
    }

    // A class with no dependencies has one instance for the whole app.
    const key = owner ?? (dependenciesOf(type).length > 0 ? home : undefined);
    if (!known.has(key))
      known.set(key, owner ? this.provided(token, owner) : this.built(type, hosts));
    return known.get(key) as Promise<Supplier<T>>;
  }

  /** A hash of a function of the app's, or of the class that runs for one that it has named. Ask once the boot has settled. */
  readonly fingerprintOf = (code: object, method?: string): string =>
    fingerprintOfCode(this.replacements.get(code) ?? code, method);

  private async overridden(override: Override, hosts: NestModule[]): Promise<Supplier<unknown>> {
    const { useClass, useFactory, inject = [], useValue } = override;
    if (useClass) return this.built(useClass, hosts);
    if (!useFactory) return fixed(useValue);
    const ref = refOf(hosts[0]!);
    const providers = inject.flatMap((token) => hosts.flatMap((it) => providerIn(it, token) ?? []));
    const create = async (id?: ContextId) =>
      useFactory(
        ...(await Promise.all(inject.map((it) => ref.resolve<unknown>(it, id, { strict: false })))),
      );
    return providers.some(isRequestScoped) ? this.perRequest(ref, create) : fixed(await create());
  }

  private async provided<T>(token: InjectionToken<T>, owner: NestModule): Promise<Supplier<T>> {
    const ref = refOf(owner);
    const provider = providerIn(owner, token)!;
    const type: unknown = isSingleton(provider)
      ? (provider.instance as object | null)?.constructor
      : provider.metatype;
    if (isClass(type) && type !== token) this.replacements.set(token, type);
    if (isRequestScoped(provider)) {
      return this.perRequest(ref, (id) => ref.resolve(token, id, { strict: true }));
    }
    return fixed(isSingleton(provider) ? (provider.instance as T) : await ref.resolve(token));
  }

  private async built<T>(type: Type<T>, hosts: NestModule[]): Promise<Supplier<T>> {
    let scoped = metadataOf<{ scope?: Scope }>(NEST.scope, type)?.scope === Scope.REQUEST;
    for (const { token, optional } of dependenciesOf(type)) {
      this.injected.add(token);
      const provider = hosts.map((module) => providerIn(module, token)).find(Boolean);
      if (!provider && !optional) {
        const name = typeof token === 'function' ? token.name : String(token);
        throw new Error(`no module provides its dependency ${name}`);
      }
      scoped ||= token === REQUEST || (provider !== undefined && isRequestScoped(provider));
    }

    let candidates = hosts;
    const create = async (id?: ContextId): Promise<T> => {
      let failure: unknown;
      for (const host of candidates) {
        try {
          const instance = await refOf(host).create(type, id);
          candidates = [host];
          return instance;
        } catch (error) {
          if (!isUnresolvedDependency(error)) throw error;
          failure ??= error;
        }
      }
      throw failure;
    };
    return scoped ? this.perRequest(refOf(hosts[0]!), create) : fixed(await create());
  }

  private perRequest<T>(ref: ModuleRef, create: (id: ContextId) => Promise<T>): Supplier<T> {
    const instances = new WeakMap<ContextId, Promise<T>>();
    return (exchange) => {
      const id = exchange
        ? this.contextIdOf(exchange.request as object, ref)
        : ContextIdFactory.create();
      if (!instances.has(id)) instances.set(id, create(id));
      return instances.get(id)!;
    };
  }

  private contextIdOf(request: object, ref: ModuleRef): ContextId {
    let id = this.contextIds.get(request);
    if (id) return id;

    id = ContextIdFactory.getByRequest(request);
    // Getting the same id twice means that Nest has already registered the request, for a
    // request-scoped controller.
    if (id !== ContextIdFactory.getByRequest(request)) ref.registerRequestByContextId(request, id);
    this.contextIds.set(request, id);
    return id;
  }
}

function fixed<T>(instance: T): Supplier<T> {
  return Object.assign(() => instance, { instance });
}
