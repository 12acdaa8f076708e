import type { InjectionToken, Type } from '@nestjs/common';
import { MetadataScanner, ModuleRef, type ModulesContainer } from '@nestjs/core';
import { messageOf } from '../util/text.js';

export type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;

export type ProviderWrapper = NonNullable<ReturnType<NestModule['providers']['get']>>;

export function refOf(module: NestModule): ModuleRef {
  return module.providers.get(ModuleRef)!.instance as ModuleRef;
}

/** A controller or a provider of the app. */
export interface HostClass {
  readonly type: Type;
  readonly module: NestModule;
  readonly provider: ProviderWrapper;
  readonly isController: boolean;
  readonly methods: readonly string[];
}

function classOf({ instance, metatype, inject }: ProviderWrapper): Type | undefined {
  if (metatype && !inject) return metatype as Type;
  if (typeof instance !== 'object' || instance === null) return undefined;
  const type = (Object.getPrototypeOf(instance) as { constructor?: Type } | null)?.constructor;
  return type === Object ? undefined : type;
}

export function hostsOf(modules: { values(): Iterable<NestModule> }): HostClass[] {
  const scanner = new MetadataScanner();
  const hosts: HostClass[] = [];
  for (const module of modules.values()) {
    for (const group of [module.controllers, module.providers]) {
      for (const provider of group.values()) {
        const type = provider.isAlias ? undefined : classOf(provider);
        if (!type?.prototype) continue;
        hosts.push({
          type,
          module,
          provider,
          isController: group === module.controllers,
          get methods() {
            return scanner.getAllMethodNames(type.prototype as object);
          },
        });
      }
    }
  }
  return hosts;
}

export function methodOf(host: HostClass, name: string): object {
  return (host.type.prototype as Record<string, object>)[name]!;
}

export function providerIn(module: NestModule, token: InjectionToken): ProviderWrapper | undefined {
  return module.providers.get(token);
}

/** Whether the provider, or something that it depends on, has request scope. */
export function isRequestScoped(provider: ProviderWrapper): boolean {
  return !provider.isDependencyTreeStatic();
}

export function isSingleton(provider: ProviderWrapper): boolean {
  return !isRequestScoped(provider) && !provider.isTransient;
}

/** Nest does not export the class of this error. */
export function isUnresolvedDependency(error: unknown): boolean {
  return messageOf(error).includes("can't resolve dependencies");
}

/** The module that `ref` belongs to, and all that it imports, directly or not. */
export function modulesBehind(ref: ModuleRef, modules: ModulesContainer): Set<NestModule> {
  const found = new Set([...modules.values()].filter((it) => refOf(it) === ref));
  // The set grows while it is walked.
  for (const module of found) for (const imported of module.imports) found.add(imported);
  return found;
}

/** Whether Nest has made `instance` from a class, and not been given it. */
export function isBuiltByNest(instance: object, modules: ModulesContainer): boolean {
  return [...modules.values()].some((module) =>
    [...module.providers.values()].some(
      (it) => it.instance === instance && it.metatype && !it.inject,
    ),
  );
}
