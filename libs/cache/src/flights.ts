import { randomBytes } from 'node:crypto';
import { noop, settlesWithin } from '../../core/src/index.js';
import type { Store } from '../../store/src/index.js';

/** A holder renews its lock while it works, so one that has died blocks others for this long at most. */
const LOCK_TTL = 1500;
const RENEW_EVERY = 500;
const MAX_WAITING = 10_000;

/** `unstorable`: waiting for another run would not help either. */
export type Outcome = 'stored' | 'failed' | 'unstorable';

/** One run of a handler that other requests, here and on other instances, wait for. */
export class Flight {
  readonly landed: Promise<Outcome>;
  private resolve!: (outcome: Outcome) => void;
  private token: Buffer | undefined;
  private renewal: NodeJS.Timeout | undefined;
  private isOver = false;
  private readonly expiry: NodeJS.Timeout;

  constructor(
    private readonly lockKey: string,
    private readonly store: Store,
    timeout: number,
    private readonly onEnd: () => void,
  ) {
    this.landed = new Promise((resolve) => (this.resolve = resolve));
    this.expiry = setTimeout(() => this.end('unstorable'), timeout).unref();
  }

  /** Whether this instance now holds the key's lock. */
  async lock(): Promise<boolean> {
    const token = randomBytes(12);
    if (!(await this.store.swap(this.lockKey, undefined, token, LOCK_TTL))) return false;
    this.token = token;
    if (this.isOver) this.swapLock(undefined);
    else this.renewal = setInterval(() => this.swapLock(token), RENEW_EVERY).unref();
    return true;
  }

  end(outcome: Outcome): void {
    if (this.isOver) return;
    this.isOver = true;
    clearTimeout(this.expiry);
    clearInterval(this.renewal);
    if (this.token) this.swapLock(undefined);
    this.onEnd();
    this.resolve(outcome);
  }

  private swapLock(next: Buffer | undefined): void {
    (async () => this.store.swap(this.lockKey, this.token, next, LOCK_TTL))().catch(noop);
  }
}

/** The runs under way in this process, by key. */
export class Flights {
  timeout = 10_000;
  private readonly byKey = new Map<string, Flight>();
  private waiting = 0;

  constructor(private readonly store: Store) {}

  get(key: string): Flight | undefined {
    return this.byKey.get(key);
  }

  begin(key: string): Flight {
    const flight = new Flight(`cache:lock:${key}`, this.store, this.timeout, () =>
      this.byKey.delete(key),
    );
    this.byKey.set(key, flight);
    return flight;
  }

  async wait(flight: Flight, deadline: number): Promise<Outcome> {
    if (this.waiting >= MAX_WAITING) return 'unstorable';
    this.waiting++;
    const hasLanded = await settlesWithin(deadline - performance.now(), flight.landed);
    this.waiting--;
    return hasLanded ? flight.landed : 'unstorable';
  }

  close(): void {
    for (const flight of this.byKey.values()) flight.end('unstorable');
  }
}
