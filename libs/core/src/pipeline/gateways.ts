import { Injectable, type Type } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { GatehouseBootError, type BootProblem } from '../boot/boot-error.js';
import type { Host } from '../endpoints/discovery.js';
import { gateServer, type Admit } from '../transports/socket-gate.js';
import { askForServer, serverOf, type ServerListener } from '../transports/ws.js';
import { Dispatcher } from './dispatcher.js';
import type { Plan } from './plan.js';
import { Plans } from './plans.js';

/**
 * Puts a check on the handshakes of each gateway. One with a port of its own listens well before the
 * plans are made, so the check goes on as soon as there is a server, and handshakes wait for the plans.
 */
@Injectable()
export class Gateways {
  private readonly hosts: Host[] = [];
  /** For each server that a class was given: why it could not be checked, if it could not. */
  private readonly gated = new Map<Type, Map<object, string | undefined>>();
  private start!: (plans: readonly Plan[]) => void;
  private readonly started = new Promise<readonly Plan[]>((resolve) => (this.start = resolve));

  private readonly onServer: ServerListener = (gateway, server) => {
    const host = this.hosts.find(({ provider }) => provider.instance === gateway);
    // After the gateway's afterInit(), whose middleware comes first, and before any client can.
    if (host) queueMicrotask(() => this.gate(host.type, server));
  };

  constructor(
    private readonly plans: Plans,
    private readonly dispatcher: Dispatcher,
    private readonly config: ApplicationConfig,
  ) {}

  watch(host: Host): void {
    this.hosts.push(host);
    askForServer(host.type, this.onServer);
  }

  /** Lets handshakes go on to their plans, unless some gateway cannot be checked. */
  open(plans: readonly Plan[]): void {
    // An application context starts no servers.
    if (!this.config.getIoAdapter()) return;
    const problems = this.hosts.flatMap(({ type, provider }): BootProblem[] => {
      const server = serverOf(provider.instance as object);
      const obstacle = server ? this.gate(type, server) : 'its server was not found';
      if (!obstacle || !plans.some((it) => it.endpoint.controller === type && it.steps.length > 0))
        return [];
      return [
        {
          code: 'GATEHOUSE_UNGUARDED',
          endpoint: `${type.name}.handleConnection`,
          message: `needs its handshake checked, but ${obstacle}.`,
          fix: 'Use IoAdapter or WsAdapter, and let every socket pass their middleware.',
        },
      ];
    });
    if (problems.length > 0) throw new GatehouseBootError(problems);
    this.start(plans);
  }

  private gate(type: Type, server: object): string | undefined {
    const servers = this.gated.get(type) ?? new Map<object, string | undefined>();
    this.gated.set(type, servers);
    if (!servers.has(server))
      servers.set(server, gateServer(server, this.admitFor(type), this.plans.viewHandshake));
    return servers.get(server);
  }

  private admitFor(type: Type): Admit {
    const ready = this.started.then((plans) =>
      this.dispatcher.connectionGate(
        plans.find(
          ({ endpoint }) => endpoint.kind === 'connection' && endpoint.controller === type,
        )!,
      ),
    );
    return async (origin, request) => (await ready)(origin, request);
  }
}
