import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import {
  hostsOf,
  isClass,
  overridesOf,
  providerIn,
  type BootContext,
} from '../../../core/src/index.js';
import type { AccessOptions } from '../contracts/options.js';
import type { HandlerEntry } from './clause-compiler.js';
import type { PolicySources } from './policy-compiler.js';
import { Policy } from '../contracts/policy.js';
import { HANDLES, type RequirementHandler } from '../contracts/requirement.js';

export function requirementsOf(handler: object): Type[] {
  return (Reflect.getMetadata(HANDLES, handler) as Type[] | undefined) ?? [];
}

/** The providers that have `@Handles`. One that a test has overridden still handles its requirements. */
export function providedHandlers(modules: ModulesContainer): { type: Type; token: unknown }[] {
  const isHandler = (it: unknown): it is Type => isClass(it) && requirementsOf(it).length > 0;
  const provided = hostsOf(modules)
    .filter(({ type }) => isHandler(type))
    .map(({ type, provider }) => ({ type, token: provider.token }));
  const overridden = [...overridesOf(modules).keys()]
    .filter(isHandler)
    .filter((type) => !provided.some(({ token }) => token === type))
    .filter((type) => [...modules.values()].some((module) => providerIn(module, type)));
  return [...provided, ...overridden.map((type) => ({ type, token: type }))];
}

export function handlerOf(type: Type, boot: BootContext, token: unknown = type): HandlerEntry {
  const requirements = requirementsOf(type);
  if (requirements.length === 0 || !requirements.every((it) => typeof it === 'function')) {
    boot.invalid(
      `${type.name} names no requirement.`,
      'Give it @Handles(Requirement), and look for a circular import.',
    );
  }
  return {
    type,
    requirements: requirements.filter(Boolean),
    get: boot.supplier(type as Type<RequirementHandler>, ['handle'], token),
  };
}

/**
 * Splits `policies` into single policies and families. A family works once the boot has built its
 * classes.
 */
export function policySources(
  policies: AccessOptions['policies'] = {},
  boot: BootContext,
): Pick<PolicySources, 'named' | 'families'> {
  const named = new Map<string, Policy>();
  const families: [string, (member: string) => unknown][] = [];

  for (const [name, value] of Object.entries(policies)) {
    if (name === 'anonymous') {
      boot.invalid('A policy is named "anonymous", which is the word for no policy.', 'Rename it.');
    } else if (!name.endsWith('*') && value instanceof Policy) {
      named.set(name, value);
    } else if (name.endsWith('*') && isClass(value)) {
      const supplier = boot.supplier(value as Type<{ provide(member: string): unknown }>, [
        'provide',
      ]);
      families.push([name.slice(0, -1), (member) => supplier.instance?.provide(member)]);
    } else if (name.endsWith('*') && typeof value === 'function') {
      families.push([name.slice(0, -1), value as (member: string) => unknown]);
    } else {
      boot.invalid(
        `policies["${name}"] is of the wrong kind.`,
        'A name takes a policy(); a name that ends in * takes a provider.',
      );
    }
  }
  return { named, families: families.toSorted(([a], [b]) => b.length - a.length) };
}
