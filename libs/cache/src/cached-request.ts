import { setTimeout as sleep } from 'node:timers/promises';
import {
  andThen,
  attempt,
  isReplay,
  statusOf,
  type Awaitable,
  type HttpExchange,
} from '../../core/src/index.js';
import type { Lookup } from '../../store/src/index.js';
import type { CacheEngine } from './cache-engine.js';
import type { CachedRoute } from './cached-route.js';
import { encodeEntry, type Entry } from './entry.js';
import type { Flight } from './flights.js';
import { Recorder } from './recorder.js';
import { serveEntry } from './serve-entry.js';

/** After this many runs that gave it nothing, a request stops waiting and runs the handler. */
const MAX_WAITS = 2;
const POLL_EVERY = 25;

/** One request's way through the cache. */
export class CachedRequest {
  private key = '';
  private lookup!: Lookup<Entry>;
  private flight: Flight | undefined;
  private readonly startedAt: number;

  constructor(
    private readonly engine: CacheEngine,
    private readonly route: CachedRoute,
    private readonly exchange: HttpExchange,
    private readonly next: () => Promise<void>,
    private readonly owner: string,
    private readonly value: string | undefined,
  ) {
    this.startedAt = performance.now();
  }

  /** With the memory store, a hit makes no promise. */
  run(): Awaitable<void> {
    return attempt(
      () => this.read(),
      () => (this.serveFresh('') || this.serveWhileRevalidating() ? undefined : this.miss()),
      (error) => this.stepAside(error),
    );
  }

  private read(): Awaitable<void> {
    const { route, exchange } = this;
    this.key = route.keyOf(exchange, this.owner, this.value);
    return andThen(
      this.engine.entries.read(this.key, route.tagKeys(exchange)),
      (lookup) => void (this.lookup = lookup),
    );
  }

  /** Answers with the entry, if there is one that is no more than `grace` past its ttl. */
  private serve(grace: number, how: string): boolean {
    const { exchange, route } = this;
    const entry = this.lookup.value;
    if (!entry || (entry.headOnly && exchange.method !== 'HEAD')) return false;
    const age = Math.max(0, Date.now() - entry.storedAt);
    if (age >= route.ttl + grace) return false;

    exchange.cache = age < route.ttl ? 'hit' : 'stale';
    serveEntry(
      exchange,
      entry,
      age,
      `gatehouse; ${how || 'hit'}; ttl=${Math.floor((route.ttl - age) / 1000)}`,
    );
    this.endSpan();
    return true;
  }

  private serveFresh(how: string): boolean {
    return this.serve(0, how);
  }

  private serveWhileRevalidating(): boolean {
    if (isReplay(this.exchange) || !this.serve(this.route.whileRevalidating, '')) return false;
    this.engine.refresh(this.key, this.exchange);
    return true;
  }

  private async miss(): Promise<void> {
    let stamp: Buffer;
    try {
      if (await this.awaitOthers()) return this.flight?.end('stored');
      stamp = await this.engine.entries.stamp(this.lookup);
    } catch (error) {
      this.flight?.end('unstorable');
      return this.stepAside(error);
    }
    return this.fill(stamp);
  }

  /** Returns `true` if another request's run has answered this one, else when it is this one's turn. */
  private async awaitOthers(): Promise<boolean> {
    const { flights } = this.engine;
    const deadline = this.startedAt + flights.timeout;
    const collapsed = 'fwd=uri-miss; collapsed';

    for (let waits = 0, other; (other = flights.get(this.key)); waits++) {
      if (waits === MAX_WAITS) return false;
      const outcome = await flights.wait(other, deadline);
      // From the store, not from the other request: it may have been evicted, or vary.
      await this.read();
      if (this.serveFresh(collapsed)) return true;
      if (outcome === 'failed' && this.serve(this.route.ifError, 'fwd=stale; collapsed'))
        return true;
      if (outcome === 'unstorable') return false;
    }

    const flight = (this.flight = flights.begin(this.key));
    for (let polls = 1; ; polls++) {
      const isLocked = await flight.lock();
      await this.read();
      if (this.serveFresh(collapsed)) return true;
      if (isLocked || performance.now() >= deadline) return false;
      await sleep(Math.min(POLL_EVERY * polls, 200));
    }
  }

  private async fill(stamp: Buffer): Promise<void> {
    const { exchange, route } = this;
    const forward = this.lookup.value ? 'stale' : 'uri-miss';
    exchange.cache = 'miss';
    this.endSpan();

    const recorder = new Recorder(
      exchange,
      route,
      !route.shared && exchange.principal !== undefined,
    );
    exchange.onHead((head) => {
      if (exchange.cache === 'miss')
        head.set(
          'cache-status',
          `gatehouse; fwd=${forward}${recorder.isStoring ? '; stored' : ''}`,
        );
    });
    void recorder.recorded.then((result) => this.store(result, stamp));

    let status: number;
    try {
      await this.next();
      recorder.handlerReturned();
      status = exchange.status;
    } catch (error) {
      recorder.handlerFailed((status = statusOf(error)));
      if (status >= 500 && (await this.serveAfterError(status)))
        return this.engine.reportHidden(exchange, error);
      throw error;
    }
    if (status >= 500) {
      recorder.handlerFailed(status);
      await this.serveAfterError(status);
    }
    // Once the caller has gone, Nest may send nothing, and the others must not wait for that.
    if (!exchange.plan!.answersDirectly)
      exchange.onFinished(() =>
        setImmediate(() => recorder.isStoring || this.flight?.end('failed')),
      );
  }

  private async serveAfterError(status: number): Promise<boolean> {
    const { exchange, route } = this;
    this.flight?.end('failed');
    if (route.ifError === 0 || !this.lookup.value || exchange.rawResponse.headersSent) return false;
    try {
      // It may have been evicted while the handler ran.
      await this.read();
    } catch {
      return false;
    }
    if (!this.serve(route.ifError, `fwd=stale; fwd-status=${status}`)) return false;
    exchange.rawResponse.statusCode = 200;
    return true;
  }

  private async store(result: Entry | 'failed' | 'unstorable', stamp: Buffer): Promise<void> {
    const { engine, route, exchange } = this;
    if (typeof result === 'string') return this.flight?.end(result);
    try {
      // The response's `Vary` may have added to the key.
      await engine.entries.write(
        route.keyOf(exchange, this.owner, this.value),
        stamp,
        encodeEntry(result),
        route.lifetime,
      );
      this.flight?.end('stored');
    } catch (error) {
      engine.storeFailed(error);
      this.flight?.end('unstorable');
    }
  }

  private stepAside(error: unknown): Promise<void> {
    this.engine.storeFailed(error);
    this.endSpan();
    return bypass(this.exchange, this.next, 'store-down');
  }

  private endSpan(): void {
    if (this.exchange.spans?.every((span) => span.name !== 'cache'))
      this.exchange.addSpan('cache', performance.now() - this.startedAt);
  }
}

export function bypass(
  exchange: HttpExchange,
  next: () => Promise<void>,
  detail: string,
): Promise<void> {
  exchange.cache = 'bypass';
  exchange.setHeader('cache-status', `gatehouse; fwd=bypass; detail=${detail}`);
  return next();
}
