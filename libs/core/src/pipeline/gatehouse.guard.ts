import { Injectable, Optional, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { Dispatcher } from './dispatcher.js';
import { GUARD_ROLE } from './reach.js';
import { Registry } from './registry.js';

/**
 * Runs the checks of an endpoint's plan. It is global by default. With `global: false`, put it in
 * `@UseGuards(GatehouseGuard)`. Where it applies twice, it runs once.
 */
@Injectable()
export class GatehouseGuard implements CanActivate {
  /** @internal */
  static readonly [GUARD_ROLE] = 'chosen';

  constructor(private readonly dispatcher: Dispatcher) {}

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    return this.dispatcher.canActivate(context);
  }
}

/**
 * The global guard. It is also attached to gateways and message handlers, where Nest may leave
 * global guards out. That metadata is seen by every app in the process, so its dependencies are
 * optional.
 */
@Injectable()
export class GeneralGuard implements CanActivate {
  static readonly [GUARD_ROLE] = 'general';

  constructor(
    @Optional() private readonly dispatcher: Dispatcher,
    @Optional() private readonly registry: Registry,
  ) {}

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    if (!this.dispatcher) return true;
    if (this.registry.isGlobal) return this.dispatcher.canActivate(context);
    return context.getType() === 'http' || this.dispatcher.canActivateIfChosen(context);
  }
}
