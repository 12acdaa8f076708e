import { Inject, type DynamicModule } from '@nestjs/common';
import { ContextStorage } from './context/context-storage.js';
import {
  FeatureModule,
  withAsyncOptions,
  withOptions,
  type AsyncOptions,
} from './feature-module.js';
import { Registry, type GuardOptions } from './pipeline/registry.js';

export interface GatehouseOptions extends GuardOptions {
  /**
   * Switches the request context on. It is on anyway if something injects `RequestContext`,
   * `Access` or `Timing`, so this is for code that gets them with `app.get()`.
   */
  context?: boolean;
}

const OPTIONS = Symbol('GatehouseOptions');

/** The core alone: `RequestContext`, `Endpoints` and `Pipeline`. Every other module includes it. */
@FeatureModule(OPTIONS)
export class GatehouseModule {
  constructor(
    @Inject(OPTIONS) options: GatehouseOptions,
    registry: Registry,
    context: ContextStorage,
  ) {
    registry.addFeature({ name: 'GatehouseModule', plan: () => undefined }, options);
    if (options.context) context.enable();
  }

  static forRoot(options: GatehouseOptions = {}): DynamicModule {
    return withOptions(GatehouseModule, OPTIONS, options);
  }

  static forRootAsync(options: AsyncOptions<GatehouseOptions>): DynamicModule {
    return withAsyncOptions(GatehouseModule, OPTIONS, options);
  }
}
