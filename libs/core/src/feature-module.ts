import type {
  DynamicModule,
  FactoryProvider,
  ModuleMetadata,
  Provider,
  Type,
} from '@nestjs/common';
import { CoreModule } from './core.module.js';
import type { Awaitable } from './util/awaitable.js';

/** The argument of every `forRootAsync`. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AsyncOptions<T> {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory?: (...dependencies: never[]) => Awaitable<T>;
  useClass?: Type<{ create(): Awaitable<T> }>;
  useExisting?: Type<{ create(): Awaitable<T> }>;
}

export function withOptions<T>(module: Type, token: symbol, options: T): DynamicModule {
  return withAsyncOptions(module, token, { useFactory: () => options });
}

export function withAsyncOptions<T>(
  module: Type,
  token: symbol,
  options: AsyncOptions<T>,
): DynamicModule {
  const { imports = [], inject, useFactory, useClass, useExisting } = options;
  const source = useClass ?? useExisting;
  const providers: Provider[] = useClass ? [useClass] : [];
  if (useFactory) providers.push({ provide: token, inject, useFactory });
  else if (source) {
    providers.push({
      provide: token,
      inject: [source],
      useFactory: (it: { create(): Awaitable<T> }) => it.create(),
    });
  } else
    throw new TypeError(`${module.name}.forRootAsync() needs useFactory, useClass or useExisting`);
  return { module, global: true, imports: [CoreModule, ...imports], providers };
}
