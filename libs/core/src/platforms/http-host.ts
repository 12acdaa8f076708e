import type { Server } from 'node:http';
import { Injectable } from '@nestjs/common';
import { HttpAdapterHost, type AbstractHttpAdapter } from '@nestjs/core';
import { ContextStorage } from '../context/context-storage.js';
import { HttpExchange, httpExchangeOf, type NativeRequest } from '../exchange/http-exchange.js';
import { noop } from '../util/awaitable.js';
import { expressPlatform } from './express.js';
import { fastifyPlatform } from './fastify.js';
import { nodePlatform } from './node.js';
import type { Next, Platform } from './platform.js';
import { isReplay } from './replay.js';

const PLATFORMS: Record<string, ((adapter: AbstractHttpAdapter) => Platform) | undefined> = {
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
  private readonly observers: ((exchange: HttpExchange) => void)[] = [];

  constructor(
    private readonly host: HttpAdapterHost,
    private readonly context: ContextStorage,
  ) {
    // A testing module gets its adapter later. Either way this is before any app.use().
    this.whenAdapterIsSet((adapter) => {
      this.platform = PLATFORMS[adapter.getType()]?.(adapter);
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

  /** On Nest 12, runs `work` when the app starts to close, ahead of every `onModuleDestroy`. */
  beforeClose(work: () => Promise<void>): void {
    this.whenAdapterIsSet((adapter) => {
      const hooks = adapter as { beforeClose?: () => unknown };
      const original = hooks.beforeClose?.bind(adapter);
      hooks.beforeClose = () => work().then(original);
    });
  }

  private whenAdapterIsSet(use: (adapter: AbstractHttpAdapter) => void): void {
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
    if (isNew && !isReplay(exchange)) for (const observer of observers) observer(exchange);

    if (isNew && exchange.answer) return void exchange.flush();

    const proceed = isNew && fence ? () => fence(exchange, next) : next;
    if (storage) storage.run(exchange, proceed);
    else proceed();
  }
}
