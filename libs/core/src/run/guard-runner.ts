import {
  ForbiddenException,
  Injectable,
  Logger,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { FeatureRegistry } from '../compile/feature-registry.js';
import { PlanCompiler } from '../compile/plan-compiler.js';
import { DiscoveredEndpoint } from '../endpoints/discovered-endpoint.js';
import { FloodFilter } from '../exchange/flood-filter.js';
import { enforcedMarksAmong } from '../marks/known-marks.js';
import { admittedExchange } from '../messages/exchange-of.js';
import type { FirstGuards, Plan } from '../plan/plan.js';
import type { Awaitable } from '../util/awaitable.js';
import { GuardOverride } from './guard-override.js';
import { MessageRunner } from './message-runner.js';
import { RequestRunner } from './request-runner.js';
import { runFirstGuards } from './run-first-guards.js';

/** Finds the plan of a call that reaches one of the package's guards, and has it run. */
@Injectable()
export class GuardRunner {
  private readonly logger = new Logger('Gatehouse');

  constructor(
    private readonly compiler: PlanCompiler,
    private readonly registry: FeatureRegistry,
    private readonly requests: RequestRunner,
    private readonly messages: MessageRunner,
    private readonly override: GuardOverride,
    private readonly flood: FloodFilter,
  ) {}

  canActivate(call: ExecutionContext, first: keyof FirstGuards): Awaitable<boolean> {
    if (!this.compiler.plans) return this.onceCompiled('canActivate', call, first);

    const type = call.getType();
    const plan = this.compiler.index.find(call.getClass(), call.getHandler(), type);
    if (!plan) return this.admitUnplanned(call);
    const guards = plan.firstGuards[first];
    return type === 'http'
      ? this.requests.admit(call, plan, guards)
      : this.admitMessage(call, plan, guards);
  }

  /** For the guards that the package attaches by itself, which `global: false` switches off. */
  canActivateByDefault(call: ExecutionContext, first: keyof FirstGuards): Awaitable<boolean> {
    if (!this.compiler.plans) return this.onceCompiled('canActivateByDefault', call, first);
    if (!this.registry.isGlobal && !this.isChosenMessage(call)) return true;

    // The guard that the app has put on the endpoint asks the replacement.
    if (!this.registry.isGlobal && this.override.supplier) return true;
    return this.canActivateOrReplace(call, first);
  }

  canActivateOrReplace(call: ExecutionContext, first: keyof FirstGuards): Awaitable<boolean> {
    return this.override.canActivate(call) ?? this.canActivate(call, first);
  }

  /** A hybrid app's microservices can listen before the app is initialized. */
  private async onceCompiled(
    method: 'canActivate' | 'canActivateByDefault',
    call: ExecutionContext,
    first: keyof FirstGuards,
  ): Promise<boolean> {
    await this.compiler.compile();
    return this[method](call, first);
  }

  private admitMessage(
    call: ExecutionContext,
    plan: Plan,
    guards: readonly CanActivate[],
  ): Awaitable<boolean> {
    if (admittedExchange(call)) return true;
    return runFirstGuards(guards, call, () => this.messages.admit(call, plan));
  }

  /** Whether this is a message whose endpoint has `@UseGuards(GatehouseGuard)`. */
  private isChosenMessage(call: ExecutionContext): boolean {
    const type = call.getType();
    if (type === 'http') return false;
    return this.compiler.index.find(call.getClass(), call.getHandler(), type)?.guarded ?? false;
  }

  /**
   * Decides on a call that has no plan: one on an unknown transport, or to a handler that was not
   * there at boot.
   */
  private admitUnplanned(call: ExecutionContext): boolean {
    const endpoint = new DiscoveredEndpoint(call.getClass(), call.getHandler().name, 'unknown');
    const keys = [
      ...endpoint.levels.flatMap((level) => level.keys),
      ...Reflect.getMetadataKeys(call.getHandler()),
    ];
    // A function that took a handler's place after boot may stand for one that has marks.
    const mayReplaceHandler = this.compiler.index.hasSteps(endpoint.controller, call.getType());
    const needsCheck =
      enforcedMarksAmong(keys).length > 0 || !this.registry.isOpenToGuests(endpoint);
    if (!mayReplaceHandler && !needsCheck) return true;

    const advice = mayReplaceHandler
      ? "If something wraps the handler, it has to copy the handler's metadata onto its wrapper."
      : 'If it needs no check, remove its marks and add @AllowAnonymous().';
    const what = `Refused a call to ${endpoint.name}, which has no plan for "${call.getType()}"`;
    if (this.flood.admits('warn', what, undefined)) this.logger.warn(`${what}. ${advice}`);
    throw new ForbiddenException();
  }
}
