import type { Type } from '@nestjs/common';
import type { Route } from '../endpoints/endpoint.js';
import { MessageExchange, type Origin } from '../exchange/message-exchange.js';
import { metadataOf, NEST } from '../nest-internals.js';
import { withLeadingSlash } from '../util/text.js';
import { payloadOf, type MessageTransport } from './transport.js';

/** The handshake of each open socket, which is where its messages' credentials come from. */
export const handshakes = new WeakMap<object, Origin>();

const SERVER_PROPERTY = '__gatehouseServer';

export function isGateway(type: Type): boolean {
  return metadataOf(NEST.gateway, type) === true;
}

const optionsOf = (gateway: Type) =>
  metadataOf<{ namespace?: string | RegExp; path?: string }>(NEST.gatewayOptions, gateway) ?? {};

export function connectionRoute(gateway: Type): Route {
  const { namespace, path } = optionsOf(gateway);
  return { method: 'CONNECT', path: String(namespace ?? path ?? '/') };
}

/** Gateways with the same address share their sockets, which pass the handshake checks of all. */
export function addressOf(gateway: Type): string {
  const { namespace = '', path = '' } = optionsOf(gateway);
  const port = metadataOf<number>(NEST.gatewayPort, gateway) ?? 0;
  return JSON.stringify([port, withLeadingSlash(path), withLeadingSlash(String(namespace))]);
}

export function messageRoute(handler: object): Route[] {
  if (!metadataOf(NEST.isSubscriber, handler)) return [];
  return [{ method: 'MESSAGE', path: String(metadataOf<string>(NEST.message, handler)) }];
}

export type ServerListener = (gateway: object, server: object) => void;

/** Weakly, since a class is shared by every app in the process and outlives them. */
const listenersOf = new WeakMap<Type, WeakRef<ServerListener>[]>();
const servers = new WeakMap<object, object>();

/** Adds the equal of a `@WebSocketServer()` property, and tells `listener` when Nest sets it. */
export function askForServer(type: Type, listener: ServerListener): void {
  const earlier = listenersOf.get(type);
  listenersOf.set(type, [...(earlier ?? []).filter((it) => it.deref()), new WeakRef(listener)]);
  if (earlier) return;

  const prototype = type.prototype as object;
  Reflect.defineMetadata(NEST.gatewayServer, true, prototype, SERVER_PROPERTY);
  Object.defineProperty(prototype, SERVER_PROPERTY, {
    enumerable: true,
    get: () => null,
    set(this: object, server: object | null) {
      if (!server) return;
      servers.set(this, server);
      for (const it of listenersOf.get(type)!) it.deref()?.(this, server);
    },
  });
}

export function serverOf(gateway: object): object | undefined {
  return servers.get(gateway);
}

export async function wsTransport(): Promise<MessageTransport> {
  const { WsException } = await import('@nestjs/websockets');
  return {
    exchangeFor(plan, [client, data]) {
      const origin = handshakes.get(client as object);
      if (!origin && plan.steps.length > 0)
        throw new Error('The socket did not pass the gate of its gateway');
      return new MessageExchange(plan, origin ?? { headers: {} }, client as object, data);
    },
    translate: (refusal, args) =>
      new WsException({ ...payloadOf(refusal), cause: { pattern: args.at(-1) } }),
  };
}
