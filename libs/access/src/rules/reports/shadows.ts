import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import {
  copyOfData,
  noop,
  notifier,
  printable,
  Slot,
  type BoundHook,
  type ExchangeBase,
  type FloodFilter,
  type Notify,
  type PipelineEvents,
  type ShadowEvent,
} from '../../../../core/src/index.js';
import type { DivergenceEvent } from '../../contracts/decision-events.js';
import { decisionOf, describeReason, type Failure } from '../../contracts/decision.js';
import type { Rule } from '../rule.js';
import { nextOf } from '../shadow-rule.js';
import { DecisionSubject, type Question } from '../subject.js';
import type { TenantRoles } from '../tenants/tenant-roles.js';
import { tenantOfDecision } from './audit-trail.js';

/** A list or a stream can make any number of decisions. */
export const MAX_SHADOWS_OF_CALL = 100;
/** A slow shadow must not pile up work. */
const MAX_CALLS_AT_ONCE = 100;

/** A decision that has been made, and is to be made again with the shadows in force. */
export interface Comparison {
  readonly rule: Rule;
  readonly question: Question;
  readonly resource: unknown;
  readonly failure: Failure | undefined;
  /** Gives what is left of the next rule for this caller and call. */
  readonly narrow: (next: Rule) => Rule;
}

interface Waiting extends Comparison {
  /** A check may read a context of the app's own. */
  readonly scope: AsyncResource;
}

const waitingOn = new Slot<Waiting[]>();

/** The call whose response answers this one, such as the HTTP request of a GraphQL field. */
const outermost = (call: ExchangeBase) => call.carrier ?? call.responder ?? call;

/** Runs the `next` of each `shadow()` once its call is over, so that it can neither slow nor change that call. */
export class Shadows {
  listener: BoundHook<[DivergenceEvent], unknown> | undefined;
  private readonly logger = new Logger('Access');
  private readonly notify: Notify;
  private readonly trial = new AsyncLocalStorage<true>();
  private callsUnderWay = 0;

  constructor(
    private readonly events: PipelineEvents,
    private readonly flood: FloodFilter,
    private readonly tenantRoles: TenantRoles,
  ) {
    this.notify = notifier(this.logger, flood);
  }

  /** Whether the code that runs now belongs to a shadow, whose check may ask `Access` for a decision. */
  get isInTrial(): boolean {
    return this.trial.getStore() === true;
  }

  compareLater(comparison: Comparison): void {
    const { failure, question } = comparison;
    if (failure?.errored || this.isInTrial) return;
    const call = question.origin && outermost(question.origin);
    let all = call && waitingOn.get(call);
    if (all && all.length >= MAX_SHADOWS_OF_CALL) return this.count(comparison, 'skipped');
    if (!all) {
      all = call ? waitingOn.set(call, []) : [];
      void this.compareAfter(call, all).catch(noop);
    }
    // The handler may go on to change the record.
    const resource = copyOfData(comparison.resource);
    all.push({ ...comparison, resource, scope: new AsyncResource('GatehouseShadow') });
  }

  close(): void {
    this.trial.disable();
  }

  private async compareAfter(call: ExchangeBase | undefined, all: Waiting[]): Promise<void> {
    await call?.finished();
    await nextTurn();
    if (call) waitingOn.set(call, undefined!);
    if (this.callsUnderWay >= MAX_CALLS_AT_ONCE)
      return all.forEach((it) => this.count(it, 'skipped'));

    this.callsUnderWay++;
    try {
      for (const it of all) await it.scope.runInAsyncScope(() => this.compare(it));
    } finally {
      this.callsUnderWay--;
    }
  }

  private async compare(comparison: Comparison): Promise<void> {
    const { rule, resource, failure } = comparison;
    const next = nextOf(rule);
    const { principal, origin, context } = comparison.question;
    // What the decision in force has looked up is used again, so that both go by the same facts.
    const question = {
      ...comparison.question,
      tenants: next.tenants,
      feedsCache: false,
      isTrial: true,
    };
    const decide = () => comparison.narrow(next).evaluate(new DecisionSubject(question, resource));
    // Without the request context, no check can ask `Access`, and a second storage would slow every promise.
    const nextFailure = await (context.storage ? this.trial.run(true, decide) : decide());
    if (!failure === !nextFailure && !nextFailure?.errored) return this.count(comparison, 'same');

    const subjectOf = (it: Question) => new DecisionSubject(it, resource);
    const tenant =
      (await tenantOfDecision(rule, subjectOf(comparison.question), this.tenantRoles)) ??
      (await tenantOfDecision(next, subjectOf(question), this.tenantRoles));
    const result = nextFailure?.errored ? 'error' : failure ? 'wider' : 'narrower';
    const reasons = (nextFailure ?? failure)!.reasons.map((it) =>
      printable(describeReason(it), 1000),
    );
    this.count(comparison, result, { tenant, reasons });

    const verb = { wider: 'would let in', narrower: 'would refuse', error: 'has failed for' }[
      result
    ];
    const where = origin?.endpoint?.name ?? 'Access';
    if (this.flood.admits('log', `The shadow at ${where} ${verb} a caller`, origin)) {
      const who = principal ? `"${printable(principal.id)}"` : 'a guest';
      this.logger.log(`The shadow at ${where} ${verb} ${who}${origin ? ` [${origin.id}]` : ''}`);
    }
    this.notify('onDivergence', () =>
      this.listener?.(origin, {
        current: decisionOf(rule.description, failure),
        next: decisionOf(next.description, nextFailure),
        principal,
        resource,
        tenant,
        endpoint: origin?.endpoint,
        requestId: origin?.id,
      }),
    );
  }

  private count(
    { rule, question: { origin, principal } }: Comparison,
    result: ShadowEvent['result'],
    { tenant, reasons = [] }: Partial<Pick<ShadowEvent, 'tenant' | 'reasons'>> = {},
  ): void {
    if (!this.events.shadows.observed) return;
    this.events.shadows.next({
      time: Date.now(),
      result,
      requestId: origin?.id,
      endpoint: origin?.endpoint?.name,
      next: nextOf(rule).description,
      principalId: principal && printable(principal.id),
      tenant: tenant && printable(tenant),
      reasons,
    });
  }
}
