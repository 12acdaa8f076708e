import { Injectable } from '@nestjs/common';
import type { Endpoint } from '../endpoints/endpoint.js';
import { Plans } from './plans.js';
import { Registry } from './registry.js';
import type { StepProvider } from './step.js';

/** Where an app adds steps of its own. */
@Injectable()
export class Pipeline {
  constructor(private readonly registry: Registry) {}

  /** Call it in a provider's constructor: the plans are made before any lifecycle hook. */
  register(provider: StepProvider): void {
    this.registry.addCustom(provider);
  }
}

/** The app's endpoints, on every transport. */
@Injectable()
export class Endpoints implements Iterable<Endpoint> {
  constructor(private readonly plans: Plans) {}

  /** Known from `onModuleInit` on. */
  list(): Endpoint[] {
    if (!this.plans.all)
      throw new Error('The endpoints are known once the app is being initialized');
    return this.plans.all
      .map((plan) => plan.endpoint)
      .filter((endpoint) => endpoint.kind !== 'mount');
  }

  [Symbol.iterator](): Iterator<Endpoint> {
    return this.list().values();
  }
}
