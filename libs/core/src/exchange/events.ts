import { Injectable } from '@nestjs/common';
import { Subject } from 'rxjs';
import type { ExchangeBase } from './exchange-base.js';

export interface RefusalEvent {
  readonly time: number;
  readonly requestId: string;
  readonly endpoint: string;
  readonly transport: string;
  readonly method: string;
  /** The one that the request has named to a policy, whether or not the caller belongs to it. */
  readonly tenant: string | undefined;
  /** That of the outcome, which a redirect or an exception filter does not change. */
  readonly status: number;
  readonly principalId: string | undefined;
  /** Set if someone else has acted as the caller. */
  readonly actorId?: string;
  readonly reasons: readonly string[];
  /** The rate limit that refused it. */
  readonly limit?: string;
}

/** A decision has been made again with a policy's `shadow()` in force, or that was skipped to keep within a bound. */
export interface ShadowEvent {
  readonly time: number;
  /** With `wider`, the shadow would have let in a caller who was refused. */
  readonly result: 'same' | 'wider' | 'narrower' | 'error' | 'skipped';
  readonly requestId: string | undefined;
  readonly endpoint: string | undefined;
  /** The description of the policy with the shadow in force. */
  readonly next: string;
  readonly principalId: string | undefined;
  readonly tenant: string | undefined;
  /** Those of whichever of the two has refused. */
  readonly reasons: readonly string[];
}

/** Events that one lib sends and others hear, without importing each other. */
@Injectable()
export class PipelineEvents {
  /** Each call whose steps are about to run. Listeners are called within that call's async context. */
  readonly arrivals = new Subject<ExchangeBase>();
  /** Each message that has passed the guard stages. The app's own guards may still refuse it. */
  readonly admissions = new Subject<ExchangeBase>();
  readonly refusals = new Subject<RefusalEvent>();
  readonly shadows = new Subject<ShadowEvent>();
  readonly readiness = new Subject<{ readonly name: string; readonly state: string }>();
}
