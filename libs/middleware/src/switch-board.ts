import {
  Inject,
  Injectable,
  Logger,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { messageOf, type Endpoint } from '../../core/src/index.js';
import {
  decodeList,
  failFast,
  memoryStore,
  updateList,
  type Store,
} from '../../store/src/index.js';
import { MIDDLEWARE_OPTIONS, type EndpointMiddlewareOptions } from './middleware.js';

/** One setting of a switch. */
export interface SwitchRule {
  readonly name: string;
  /** `*`, a controller's name, or an endpoint's. */
  readonly target: string;
  readonly on: boolean;
  /** When it lapses, in milliseconds since the epoch. */
  readonly until?: number;
}

const KEY = 'switches';
const POLL_EVERY = 1000;

function liveRules(bytes: Buffer | undefined): SwitchRule[] {
  const isRule = (it: Record<string, unknown>) =>
    typeof it.name === 'string' && typeof it.target === 'string' && typeof it.on === 'boolean';
  return decodeList<SwitchRule>(bytes, isRule).filter(isLive);
}

const isLive = (rule: SwitchRule) => rule.until === undefined || rule.until > Date.now();

/** The rules, as this instance last saw them. A request reads them from memory. */
@Injectable()
export class SwitchBoard implements OnApplicationBootstrap, OnModuleDestroy {
  /** The targets that each switch has. Rules for any other are refused, which bounds their number. */
  readonly targets = new Map<string, Set<string>>();
  private readonly logger = new Logger('Gatehouse');
  private readonly store: Store;
  private readonly isShared: boolean;
  private rules: readonly SwitchRule[] = [];
  private changes = 0;
  private failing = false;
  private poller: NodeJS.Timeout | undefined;

  constructor(@Inject(MIDDLEWARE_OPTIONS) options: EndpointMiddlewareOptions) {
    this.isShared = options.store !== undefined;
    this.store = failFast(options.store ?? memoryStore());
  }

  list(): SwitchRule[] {
    return this.rules.filter(isLive);
  }

  /** Gives the function that says whether switch `name` is on for `endpoint`. */
  connect(name: string, endpoint: Endpoint, initially: boolean): () => boolean {
    const nearestFirst = [endpoint.name, endpoint.controller.name, '*'];
    const known = this.targets.get(name) ?? new Set();
    this.targets.set(name, known);
    for (const target of nearestFirst) known.add(target);

    let seen: readonly SwitchRule[] | undefined;
    let mine: SwitchRule[] = [];
    return () => {
      if (seen !== this.rules) {
        const rules = (seen = this.rules);
        mine = nearestFirst.flatMap((target) =>
          rules.filter((it) => it.name === name && it.target === target),
        );
      }
      return mine.find(isLive)?.on ?? initially;
    };
  }

  async change(drop: (rule: SwitchRule) => boolean, add: SwitchRule[]): Promise<void> {
    this.rules = await updateList(this.store, KEY, (bytes) => ({
      items: [...liveRules(bytes).filter((rule) => !drop(rule)), ...add],
    }));
    this.changes++;
  }

  async onApplicationBootstrap(): Promise<void> {
    if (!this.isShared || this.targets.size === 0) return;
    this.poller = setInterval(() => void this.poll(), POLL_EVERY).unref();
    await this.poll();
  }

  onModuleDestroy(): void {
    clearInterval(this.poller);
  }

  private async poll(): Promise<void> {
    const { changes } = this;
    try {
      const [bytes] = await this.store.get([KEY]);
      // A change made here meanwhile is newer than what was read.
      if (changes === this.changes) this.rules = liveRules(bytes);
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        this.logger.warn(`Switches stay as they are, since the store failed: ${messageOf(error)}`);
      this.failing = true;
    }
  }
}
