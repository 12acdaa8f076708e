import { Injectable } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { GatehouseBootError, type BootProblem } from '../boot/boot-error.js';
import { injectedTokens } from '../boot/dependencies.js';
import { ContextStorage } from '../context/context-storage.js';
import { hostsOf, methodOf } from '../endpoints/discovery.js';
import { addEnhancer, NEST, prependEnhancer } from '../nest-internals.js';
import { HttpHost } from '../platforms/http-host.js';
import { takeOverReplies } from '../platforms/take-over.js';
import { rpcRoutes } from '../transports/rpc.js';
import { gateServer } from '../transports/socket-gate.js';
import { askForServer, isGateway, messageRoute, serverOf } from '../transports/ws.js';
import { noop } from '../util/awaitable.js';
import { Dispatcher } from './dispatcher.js';
import { GeneralGuard } from './gatehouse.guard.js';
import { fenceOf, serveMount } from './mounts.js';
import { planInterceptor } from './plan.interceptor.js';
import type { Plan } from './plan.js';
import { Plans } from './plans.js';
import { Registry } from './registry.js';

/** Puts the guard and the interceptor where Nest will find them, each in time. */
@Injectable()
export class Wiring {
  private wired: Promise<readonly Plan[]> | undefined;

  constructor(
    private readonly plans: Plans,
    private readonly registry: Registry,
    private readonly dispatcher: Dispatcher,
    private readonly http: HttpHost,
    private readonly context: ContextStorage,
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
    guard: GeneralGuard,
  ) {
    // Nest adds the APP_GUARD providers after all constructors have run, so this one is first.
    config.addGlobalGuard(guard);
    this.wireMessageHandlers();
  }

  /** Before Nest registers routes and resolvers, and after the prefix and versioning are set. */
  beforeRoutes(): Promise<readonly Plan[]> {
    return (this.wired ??= this.plans.finalize().then((plans) => {
      const intercepted = plans.filter(
        ({ endpoint, around }) => around.length > 0 || endpoint.transport === 'graphql',
      );
      for (const { endpoint } of intercepted) {
        if (endpoint.kind === 'connection') continue;
        for (const handler of endpoint.functions)
          prependEnhancer(NEST.interceptors, planInterceptor, handler);
      }
      this.wireHttp(plans, intercepted.length > 0);
      return plans;
    }));
  }

  /** Once Nest has built its middleware and started the gateways' servers. */
  async beforeRequests(): Promise<void> {
    const plans = await this.beforeRoutes();
    const tokens = injectedTokens(this.modules);
    const isRead = [...this.context.readers].some(
      (it) => tokens.has(it) || this.plans.classes.injected.has(it),
    );
    if (isRead) this.context.enable();
    this.gateConnections(plans);
  }

  /**
   * Nest binds these before any lifecycle hook, and gives them no global guard in a hybrid app
   * without `inheritAppConfig`, nor on a gateway in Nest 11.
   */
  private wireMessageHandlers(): void {
    const guard = [...this.modules.values()]
      .map((module) => module.providers.get(GeneralGuard))
      .find(Boolean)!;
    for (const host of hostsOf(this.modules)) {
      const gateway = !host.isController && isGateway(host.type);
      if (!gateway && !host.isController) continue;
      if (gateway) askForServer(host.type);

      const handlers = host.methods
        .map((name) => methodOf(host, name))
        .filter((handler) => (gateway ? messageRoute(handler) : rpcRoutes(handler)).length > 0);
      if (handlers.length === 0) continue;
      addEnhancer(host.module, GeneralGuard, guard);
      prependEnhancer(NEST.guards, GeneralGuard, host.type);
      for (const handler of handlers) prependEnhancer(NEST.interceptors, planInterceptor, handler);
    }
  }

  private wireHttp(plans: readonly Plan[], hasInterceptors: boolean): void {
    const { adapter, platform } = this.http;
    if (!adapter || !platform) return;
    if (hasInterceptors) takeOverReplies(adapter, platform);
    // A resolver is given the request alone, so its exchange has to exist beforehand.
    if (this.plans.transports.graphql) this.http.observe(noop);

    const fences = plans.filter((plan) => this.registry.fences.includes(plan.endpoint));
    if (fences.length > 0) this.http.fence = fenceOf(fences, this.dispatcher);
    for (const plan of plans) {
      const mount = this.registry.mounts.get(plan.endpoint);
      if (mount) serveMount(plan, mount, this.http, this.dispatcher);
    }
  }

  private gateConnections(plans: readonly Plan[]): void {
    // An application context starts no servers.
    if (!this.config.getIoAdapter()) return;
    const problems: BootProblem[] = [];
    for (const plan of plans.filter(({ endpoint }) => endpoint.kind === 'connection')) {
      const { controller, name } = plan.endpoint;
      const gateways = [...this.modules.values()]
        .flatMap((module) => [...module.providers.values()])
        .filter((provider) => provider.metatype === controller);
      for (const server of new Set(gateways.map(({ instance }) => serverOf(instance as object)))) {
        const admit = this.dispatcher.connectionGate(plan);
        const obstacle = server
          ? gateServer(server, admit, this.plans.viewHandshake)
          : 'its server was not found';
        if (
          !obstacle ||
          !plans.some((it) => it.endpoint.controller === controller && it.steps.length > 0)
        )
          continue;
        problems.push({
          code: 'GATEHOUSE_UNGUARDED',
          endpoint: name,
          message: `needs its handshake checked, but ${obstacle}.`,
          fix: 'Use IoAdapter or WsAdapter, and let every socket pass their middleware.',
        });
      }
    }
    if (problems.length > 0) throw new GatehouseBootError(problems);
  }
}
