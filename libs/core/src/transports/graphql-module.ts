// What is read from the app's GraphQLModule, which is found by its providers since it is optional.
import type { ModulesContainer } from '@nestjs/core';
import { NEST } from '../nest-internals.js';
import { isRecord } from '../util/text.js';

interface Options {
  context?: unknown;
  fieldResolverEnhancers?: string[];
  subscriptions?: { 'graphql-ws'?: unknown };
}

type Schema = Record<
  'getQueryType' | 'getMutationType' | 'getSubscriptionType',
  () => { name: string } | null | undefined
>;

function optionsOf(modules: ModulesContainer): Options[] {
  return [...modules.values()]
    .flatMap((module) => module.providers.get(NEST.graphqlOptions) ?? [])
    .map(({ instance }) => instance as Options);
}

/** Whether every GraphQL module of the app runs `enhancer` on field resolvers. */
export function fieldsRun(enhancer: 'guards' | 'interceptors', modules: ModulesContainer): boolean {
  return optionsOf(modules).every((options) => options.fieldResolverEnhancers?.includes(enhancer));
}

const isolating = new WeakSet<object>();

function isolate(options: { context?: unknown }): void {
  const { context } = options;
  if (!context || isolating.has(context)) return;
  const copying = async (...args: unknown[]): Promise<unknown> => {
    const given: unknown = typeof context === 'function' ? await context(...args) : context;
    if (!isRecord(given)) return given;
    return Object.assign(Object.create(Object.getPrototypeOf(given) as object), given);
  };
  isolating.add(copying);
  options.context = copying;
}

/**
 * Gives each operation a copy of the app's context. Version 13 of Nest's Apollo driver writes the
 * first request onto a context that is shared, and every later caller would be taken for the first.
 */
export function isolateContexts(modules: ModulesContainer): void {
  for (const options of optionsOf(modules)) {
    isolate(options);
    const ofSockets = options.subscriptions?.['graphql-ws'];
    if (isRecord(ofSockets)) isolate(ofSockets);
  }
}

/** The names of the root types of the app's schemas, which are built as the modules are initialized. */
export function rootTypesOf(modules: ModulesContainer): string[] {
  return [...modules.values()]
    .filter((module) => module.providers.has(NEST.graphqlOptions))
    .flatMap((module) => [...module.providers.values()])
    .filter(({ name }) => name === NEST.graphqlSchemaHost)
    .flatMap(({ instance }) => {
      try {
        const { schema } = instance as { schema: Schema };
        return [schema.getQueryType(), schema.getMutationType(), schema.getSubscriptionType()];
      } catch {
        // A federation gateway has no schema of its own.
        return [];
      }
    })
    .flatMap((type) => type?.name ?? []);
}
