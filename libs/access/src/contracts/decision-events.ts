import type { Endpoint, Hook, Principal } from '../../../core/src/index.js';
import type { Decision } from './decision.js';

/** One decision as plain JSON, for an audit trail. It holds no credential, no claim and nothing of the record. */
export interface AuditEntry {
  /** In ISO 8601. */
  readonly time: string;
  readonly requestId: string | null;
  /** Such as `MissionsController.list`. A job has none. */
  readonly endpoint: string | null;
  /** It is `null` for a guest. */
  readonly caller: {
    readonly id: string;
    readonly issuer: string | null;
    readonly scheme: string;
  } | null;
  /** The id of whoever acts as the caller. */
  readonly actor: string | null;
  readonly tenant: string | null;
  /** The caller's global roles. It is empty where only the roles in a tenant count. */
  readonly roles: readonly string[];
  /** What the caller had in each tenant that the decision looked at. It is `null` if `cacheFor` has spared that look-up. */
  readonly memberships:
    | readonly {
        readonly tenant: string;
        readonly roles: readonly string[];
        readonly permissions: readonly string[];
      }[]
    | null;
  readonly policy: string;
  /** With `error`, a check has thrown or timed out, and the caller was not let in. */
  readonly outcome: 'allowed' | 'denied' | 'error';
  /** The parts of the policy that were not met, such as `role admin`. */
  readonly unmet: readonly string[];
  /** A hash of the rules in force. It changes with the roles, the named policies, and the policies and schemes of any endpoint. */
  readonly fingerprint: string;
}

export interface DecisionEvent {
  readonly decision: Decision;
  readonly principal: Principal | undefined;
  readonly resource: unknown;
  /** The tenant that the policy was decided for, or else that of the call. It is `undefined` if there are several. */
  readonly tenant?: string;
  readonly endpoint: Endpoint | undefined;
  readonly requestId: string | undefined;
}

/** What `onDecision` is told. */
export interface AuditEvent extends DecisionEvent {
  /** The decision in a form that is ready to store. */
  readonly entry: AuditEntry;
}

/** The long form of `onDecision`. */
export interface AuditOptions {
  /** Hears of every policy decision. */
  listener: Hook<'onDecision', [event: AuditEvent], unknown>;
  /** Has each decision wait for `listener`. If that throws or times out, the call gets 503. */
  required?: boolean;
}

/** A policy's `shadow()` would have decided otherwise. */
export interface DivergenceEvent {
  /** The decision that counted. */
  readonly current: Decision;
  /** What would have been decided with the shadow in force. It is `errored` if a check of the shadow has failed. */
  readonly next: Decision;
  readonly principal: Principal | undefined;
  readonly resource: unknown;
  readonly tenant: string | undefined;
  readonly endpoint: Endpoint | undefined;
  readonly requestId: string | undefined;
}
