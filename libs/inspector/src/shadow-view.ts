import type { ShadowEvent } from '../../core/src/index.js';

const MAX_ENDPOINTS = 200;

interface Tally {
  readonly endpoint: string;
  readonly counts: Record<ShadowEvent['result'], number>;
  /** The last decision in which the shadow differed. */
  last?: ShadowEvent;
}

/** How the shadows of policies have compared on this instance, by endpoint. */
export class ShadowView {
  private readonly byEndpoint = new Map<string, Tally>();

  get tallies(): Tally[] {
    return [...this.byEndpoint.values()];
  }

  note(event: ShadowEvent): void {
    const { byEndpoint } = this;
    const own = event.endpoint ?? 'a job';
    const endpoint =
      byEndpoint.has(own) || byEndpoint.size < MAX_ENDPOINTS ? own : 'other endpoints';
    const tally = byEndpoint.get(endpoint) ?? {
      endpoint,
      counts: { same: 0, wider: 0, narrower: 0, error: 0, skipped: 0 },
    };
    byEndpoint.set(endpoint, tally);
    tally.counts[event.result]++;
    if (event.result !== 'same' && event.result !== 'skipped') tally.last = event;
  }
}
