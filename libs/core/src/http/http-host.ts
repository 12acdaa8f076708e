import type { Server } from 'node:http';
import { Injectable } from '@nestjs/common';
import { HttpAdapterHost, type AbstractHttpAdapter } from '@nestjs/core';
import { ContextStorage } from '../exchange/context-storage.js';
import { noop } from '../util/awaitable.js';
import { expressPlatform } from './adapters/express.js';
import { fastifyPlatform } from './adapters/fastify.js';
import { nodePlatform } from './adapters/node.js';
import type { HandshakeView, Next, Platform, Tuning } from './adapters/platform.js';
import { HttpExchange, httpExchangeOf, type NativeRequest } from './http-exchange.js';

const PLATFORMS: Record<
  string,
  ((adapter: AbstractHttpAdapter, tuning: Tuning) => Platform) | undefined
> = {
  express: expressPlatform,
  fastify: fastifyPlatform,
  node: nodePlatform,
};

/** The app's HTTP adapter, and the entry hook that every request passes first. */
@Injectable()
export class HttpHost {
  /** Unset in an app with no HTTP server, and on an adapter that is not supported. */
  platform: Platform | undefined;
  /** Runs for every request, ahead of the app's middleware, and may refuse it. */
  fence: ((exchange: HttpExchange, next: Next) => void) | undefined;
  /** Servers that the transports listen on. They are known from `onModuleInit` on. */
  readonly otherServers = new Set<Server>();
  readonly tuning: Tuning = { tuneExpress: true };
  private readonly observers: ((exchange: HttpExchange) => void)[] = [];

  constructor(
    private readonly host: HttpAdapterHost,
    private readonly context: ContextStorage,
  ) {
    // A testing module gets its adapter later. Either way this is before any app.use().
    this.whenAdapterIsSet((adapter) => {
      this.platform = PLATFORMS[adapter.getType()]?.(adapter, this.tuning);
      this.platform?.addEntryHook((request, response, next) => this.enter(request, response, next));
    });
  }

  get adapter(): AbstractHttpAdapter | undefined {
    return this.host.httpAdapter ?? undefined;
  }

  get server(): Server | undefined {
    return this.adapter?.getHttpServer() as Server | undefined;
  }

  get isListening(): boolean {
    return this.server?.listening ?? false;
  }

  /** How the adapter, with its trust-proxy setting, sees a socket's handshake. */
  readonly viewHandshake: HandshakeView = (request) => this.platform?.viewHandshake(request);

  whenAdapterIsSet(use: (adapter: AbstractHttpAdapter) => void): void {
    if (this.adapter) use(this.adapter);
    else this.host.init$.subscribe(() => (this.adapter ? use(this.adapter) : noop()));
  }

  /** Shows `observer` each request as it arrives, whether or not a route will match. It may answer it. */
  observe(observer: (exchange: HttpExchange) => void): void {
    this.observers.push(observer);
  }

  exchangeFor(request: NativeRequest, response: object): HttpExchange {
    const exchange = httpExchangeOf(request);
    if (!exchange) return new HttpExchange(request, response, this.platform!);
    exchange.request = request;
    exchange.response = response;
    return exchange;
  }

  private enter(request: NativeRequest, response: object, next: Next): void {
    const { observers, fence } = this;
    const { storage } = this.context;
    if (observers.length === 0 && !fence && !storage) return next();

    const isNew = httpExchangeOf(request) === undefined;
    const exchange = this.exchangeFor(request, response);
    if (isNew && !exchange.isInternal) for (const observer of observers) observer(exchange);

    if (isNew && exchange.answer) return void exchange.flush();

    const proceed = isNew && fence ? fence.bind(undefined, exchange, next) : next;
    if (storage) storage.run(exchange, proceed);
    else proceed();
  }
}
