import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable, Logger, type OnModuleDestroy } from '@nestjs/common';
import { HttpHost, settlesWithin, type HttpExchange } from '../../core/src/index.js';
import { Resources } from './resources.js';

/** Lets the requests under way finish before the app's providers close what they use. */
@Injectable()
export class Drain implements OnModuleDestroy {
  delay = 0;
  timeout = 10_000;
  private readonly open = new Set<HttpExchange>();
  private draining: Promise<void> | undefined;

  constructor(
    private readonly resources: Resources,
    private readonly http: HttpHost,
  ) {
    http.observe((exchange) => {
      this.open.add(exchange);
      exchange.onFinished(() => this.open.delete(exchange));
      if (resources.draining) exchange.closeConnection();
    });
    http.beforeClose(() => this.drain());
  }

  /** Nest 11 has no earlier hook, so there the app's own `onModuleDestroy` hooks come first. */
  onModuleDestroy(): Promise<void> {
    return this.drain();
  }

  private drain(): Promise<void> {
    return (this.draining ??= this.run());
  }

  private async run(): Promise<void> {
    this.resources.draining = true;
    this.resources.changed.next();
    this.resources.changed.complete();
    for (const exchange of this.open) exchange.closeConnection();
    if (this.delay > 0 && this.http.isListening) await sleep(this.delay);

    const underWay = [...this.open];
    if (
      await settlesWithin(
        this.timeout,
        Promise.all(underWay.map((exchange) => exchange.finished())),
      )
    )
      return;
    const late = underWay.filter((exchange) => this.open.has(exchange));
    new Logger('Readiness').warn(
      `Cutting off ${late.length} requests that did not finish within ${this.timeout} ms`,
    );
    for (const exchange of late) exchange.rawResponse.destroy();
  }
}
