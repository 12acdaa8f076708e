import { Logger } from '@nestjs/common';
import { isObservable, lastValueFrom } from 'rxjs';
import {
  andThen,
  digest,
  NONE,
  notifier,
  onlyNameAmong,
  type Awaitable,
  type BoundHook,
  type FloodFilter,
  type Notify,
} from '../../../../core/src/index.js';
import type { AuditEntry, AuditEvent } from '../../contracts/decision-events.js';
import { decisionOf, type Decision, type Failure } from '../../contracts/decision.js';
import { RuleWriter, type FingerprintOf } from '../data/rule-writer.js';
import { policyTenantsOf, tenantsNamedBy } from '../records/record-tenant.js';
import { rulesWithin, type Rule } from '../rule.js';
import type { DecisionSubject } from '../subject.js';
import { membershipIn } from '../tenants/memberships.js';
import type { TenantRoles } from '../tenants/tenant-roles.js';
import { tryCall, type CallSite } from '../try-call.js';

interface AuditSettings {
  readonly listener: BoundHook<[AuditEvent], unknown>;
  readonly isRequired: boolean;
  readonly timeout: number;
  readonly flood: FloodFilter;
  readonly tenantRoles: TenantRoles;
  readonly fingerprintOf: FingerprintOf;
}

/** What is the same for each decision on one rule. */
interface AboutRule {
  readonly fingerprint: string;
  readonly countsGlobalRoles: boolean;
}

const shortHash = (value: unknown) => digest(JSON.stringify(value)).slice(0, 22);

/** The Observables of Nest's clients do nothing until someone subscribes. */
const untilDone = (result: unknown) =>
  isObservable(result) ? lastValueFrom(result, { defaultValue: undefined }) : result;

/** The tenant that a decision is about. */
export function tenantOfDecision(
  rule: Rule,
  { question, resource }: DecisionSubject,
  tenantRoles: TenantRoles,
): Awaitable<string | undefined> {
  return rule.tenants.length > 0
    ? tenantRoles.tenantOfDecision(question)
    : (onlyNameAmong(tenantsNamedBy(resource, rule)) ?? question.tenantOfCall);
}

/** Tells `onDecision` of each decision. */
export class AuditTrail {
  private readonly notify: Notify;
  private readonly site: CallSite;
  private aboutRules = new WeakMap<Rule, AboutRule>();
  private hashesInForce = new Set<string>();
  private fingerprint = '';

  constructor(private readonly settings: AuditSettings) {
    const { flood, timeout } = settings;
    this.notify = notifier(new Logger('Access'), flood);
    this.site = { description: 'onDecision', label: () => 'the audit trail', timeout, flood };
  }

  /** `uses` has the rules that are known at boot, each under a text that says where it applies. */
  noteRulesInForce(settings: unknown, uses: readonly (readonly [string, readonly Rule[]])[]): void {
    const rules = new Set(uses.flatMap(([, it]) => it));
    const hashes = new Map([...rules].map((rule) => [rule, this.hashOf(rule)]));
    const lines = uses.map(([where, all]) => [where, ...all.map((it) => hashes.get(it))].join());
    this.fingerprint = shortHash([settings, lines.toSorted()]);
    this.hashesInForce = new Set(hashes.values());
    this.aboutRules = new WeakMap();
  }

  /** Gives `failure` back, or else the failure to record it, where that is required. */
  record(
    rule: Rule,
    subject: DecisionSubject,
    failure: Failure | undefined,
  ): Awaitable<Failure | undefined> {
    const { listener, isRequired, tenantRoles } = this.settings;
    return andThen(tenantOfDecision(rule, subject, tenantRoles), (tenant) => {
      const { principal, resource, origin } = subject;
      const decision = decisionOf(rule.description, failure);
      const event = {
        decision,
        principal,
        resource,
        tenant,
        endpoint: origin?.endpoint,
        requestId: origin?.id,
        entry: this.entryOf(rule, subject, decision, tenant),
      };
      const tell = () => listener(origin, event);
      if (isRequired)
        return andThen(
          tryCall(this.site, subject, () => andThen(tell(), untilDone)),
          (tried) => ('failure' in tried ? tried.failure : failure),
        );
      this.notify('onDecision', tell);
      return failure;
    });
  }

  private entryOf(
    rule: Rule,
    { principal, origin, dependencies }: DecisionSubject,
    { allowed, errored, policy, reasons }: Decision,
    tenant: string | undefined,
  ): AuditEntry {
    const { fingerprint, countsGlobalRoles } = this.about(rule);
    const restsOnUnknownRoles = dependencies.expiry !== undefined;
    return {
      time: new Date().toISOString(),
      requestId: origin?.id ?? null,
      endpoint: origin?.endpoint?.name ?? null,
      caller: principal
        ? { id: principal.id, issuer: principal.issuer ?? null, scheme: principal.scheme }
        : null,
      actor: principal?.actor?.id ?? null,
      tenant: tenant ?? null,
      roles: principal && countsGlobalRoles ? principal.roles : NONE,
      memberships: restsOnUnknownRoles
        ? null
        : Array.from(dependencies.tenantRoles, ([name, names]) => ({
            tenant: name,
            ...membershipIn(names),
          })),
      policy,
      outcome: allowed ? 'allowed' : errored ? 'error' : 'denied',
      unmet: reasons.map((it) => it.requirement),
      fingerprint,
    };
  }

  private hashOf(rule: Rule): string {
    const writer = new RuleWriter([rule], this.settings.fingerprintOf);
    return shortHash([writer.write(rule), writer.policies]);
  }

  private about(rule: Rule): AboutRule {
    let about = this.aboutRules.get(rule);
    if (!about) {
      const hash = this.hashOf(rule);
      const asksForGlobalRole = ({ shape }: Rule) =>
        shape.kind === 'caller' && !shape.isInTenant && (shape.roles ?? shape.permissions);
      about = {
        // The boot does not know of a policy that only the app's code asks for.
        fingerprint: this.hashesInForce.has(hash)
          ? this.fingerprint
          : shortHash([this.fingerprint, hash]),
        countsGlobalRoles:
          policyTenantsOf(rule).length === 0 || rulesWithin([rule]).some(asksForGlobalRole),
      };
      this.aboutRules.set(rule, about);
    }
    return about;
  }
}
