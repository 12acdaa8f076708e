import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { LRUCache } from 'lru-cache';
import {
  andThen,
  CallerFacts,
  ContextStorage,
  FloodFilter,
  NONE,
  PipelineEvents,
  PlanCompiler,
  type Awaitable,
  type BootContext,
  type ExchangeBase,
  type Principal,
} from '../../../core/src/index.js';
import { failFast, memoryStore } from '../../../store/src/index.js';
import { verdictOf, type Failure } from '../contracts/decision.js';
import type { ListFilter } from '../contracts/list-filter.js';
import { ACCESS_OPTIONS } from '../contracts/options.js';
import type { PolicyRef } from '../contracts/policy.js';
import type { AccessSettings } from '../contracts/settings.js';
import {
  cappedRule,
  limitsMetBy,
  limitsOf,
  noteLimitsMet,
  type Cap,
  type Limits,
} from './caps/caps.js';
import type { SiteOf } from './clauses.js';
import { every } from './combine.js';
import { byKey } from './data/rule-writer.js';
import { ItemSubject, type List } from './lists/item-subject.js';
import { quickTestOf, verdictsOn } from './lists/quick-tests.js';
import { FilterBuilder } from './lists/where.js';
import { CallerMemo } from './memo/caller-memo.js';
import { PolicyCompiler } from './policy-compiler.js';
import { handlerOf, policySources, providedHandlers } from './policy-sources.js';
import {
  belongingRule,
  confinementsOfCall,
  policyTenantsOf,
  tenantOfRecord,
  tenantsNamedBy,
  withRecordFields,
  type Confinement,
} from './records/record-tenant.js';
import { AuditTrail } from './reports/audit-trail.js';
import { shadowOfConfinement } from './reports/shadow-confinement.js';
import { Shadows } from './reports/shadows.js';
import { RoleTable } from './role-table.js';
import type { QuickTest, Rule } from './rule.js';
import { nextOf } from './shadow-rule.js';
import { DecisionSubject, type Question } from './subject.js';
import { namesIn } from './tenants/memberships.js';
import { TenantRoles } from './tenants/tenant-roles.js';
import type { Tried } from './try-call.js';

/** Whether a caller passes every policy, as the dev bypass's user may. */
type SkipsPolicies = (principal: Principal | undefined) => boolean;

/** Knows the app's policies, and makes every decision. */
@Injectable()
export class Authorizer implements OnModuleDestroy {
  readonly memo: CallerMemo;
  readonly tenantRoles: TenantRoles;
  roles!: RoleTable;
  readonly shadows: Shadows;
  /** Unset without `onDecision`. */
  audit: AuditTrail | undefined;
  /** The rules of the `policies` option, apart from its families. */
  readonly named = new Map<string, Rule>();
  private readonly byName = new LRUCache<string, Rule>({ max: 1000 });
  private readonly byValue = new WeakMap<object, Rule>();
  private compiler!: PolicyCompiler;
  private boot!: BootContext;
  private timeout = 0;
  private skipsPolicies!: SkipsPolicies;

  constructor(
    @Inject(ACCESS_OPTIONS) private readonly options: AccessSettings,
    private readonly modules: ModulesContainer,
    private readonly flood: FloodFilter,
    private readonly context: ContextStorage,
    facts: CallerFacts,
    events: PipelineEvents,
    private readonly plans: PlanCompiler,
  ) {
    this.memo = new CallerMemo(
      failFast(options.store ?? memoryStore({ maxBytes: 16 * 1024 * 1024 })),
      flood,
      options.version,
    );
    this.tenantRoles = new TenantRoles(this.memo);
    this.shadows = new Shadows(events, flood, this.tenantRoles);
    facts.provideTenantRoles(async (exchange, tenant) => {
      const subject = new DecisionSubject(this.questionOf(exchange), undefined);
      return namesIn(await this.tenantRoles.membershipOf(tenant, subject));
    });
  }

  async setUp(boot: BootContext, timeout: number, skipsPolicies: SkipsPolicies): Promise<void> {
    const { policies, handlers: listed = [], onDecision, onDivergence } = this.options;
    const provided = providedHandlers(this.modules);
    const handlers = [
      ...provided.map(({ type, token }) => handlerOf(type, boot, token)),
      ...listed
        .filter((type) => !provided.some((host) => host.type === type))
        .map((type) => handlerOf(type, boot)),
    ];
    const sources = policySources(policies, boot);
    if (onDecision) {
      const { listener, required } =
        typeof onDecision === 'object' ? onDecision : { listener: onDecision, required: false };
      this.audit = new AuditTrail({
        listener: boot.hook(listener, 'onDecision'),
        isRequired: required === true,
        timeout,
        flood: this.flood,
        tenantRoles: this.tenantRoles,
        fingerprintOf: this.plans.classes.fingerprintOf,
      });
    }
    this.shadows.listener = onDivergence && boot.hook(onDivergence, 'onDivergence');
    this.boot = boot;
    this.timeout = timeout;
    this.skipsPolicies = skipsPolicies;
    this.roles = new RoleTable(this.options, boot);
    this.tenantRoles.setUp(this.options, timeout, boot);
    this.compiler = new PolicyCompiler({
      ...sources,
      handlers,
      roles: this.roles,
      tenants: (this.options.rolesIn ?? this.options.permissionsIn) && this.tenantRoles,
      tenantField: this.options.tenantField,
      memo: this.memo,
      timeout,
      flood: this.flood,
    });
    await boot.settle();
    // Compiling each named policy also checks those that only `Access.check` will ask for.
    for (const name of sources.named.keys())
      this.named.set(name, this.compile(name, boot.about(`The policy "${name}"`)));
  }

  compile(policy: PolicyRef<never>, boot: BootContext): Rule {
    return this.compiler.compile(policy, boot);
  }

  /** For a policy that is first seen while the app runs. Rejects if it has a problem. */
  async ruleFor(policy: PolicyRef<never>): Promise<Rule> {
    const known = typeof policy === 'string' ? this.byName.get(policy) : this.byValue.get(policy);
    if (known) return known;

    const boot = this.boot.fork().about('Access.check()');
    const rule = this.compiler.compileLate(policy, boot);
    await boot.finish();
    if (typeof policy === 'string') this.byName.set(policy, rule);
    else this.byValue.set(policy, rule);
    return rule;
  }

  /** Hashes of the code that says which roles a caller has, and of that which makes each family of policies. */
  fingerprintsOfOptions(): Record<'hooks' | 'families', Record<string, string>> {
    const { enrich, rolesIn, permissionsIn, policies = {} } = this.options;
    const hashesOf = (all: object, method?: string) =>
      Object.fromEntries(
        Object.entries(all)
          .filter(([, code]) => typeof code === 'function')
          .map(
            ([name, code]) =>
              [name, this.plans.classes.fingerprintOf(code as object, method ?? name)] as const,
          )
          .toSorted(byKey),
      );
    return {
      hooks: hashesOf({ enrich, rolesIn, permissionsIn }),
      families: hashesOf(policies, 'provide'),
    };
  }

  /** What the tenants of the call ask of its records. */
  confinementsOf(
    rule: Rule | undefined,
    question: Pick<Question, 'origin' | 'tenantOfCall'>,
  ): Confinement[] {
    return confinementsOfCall(rule, question, this.options.tenantField);
  }

  /** `rule`, within the caller's limits. With `isConfined`, records also have to belong to the tenants of the call. */
  forCode(rule: Rule, question: Question, isConfined: boolean): Rule {
    const limits = limitsOf(question.principal);
    const capped = cappedRule(rule, limits, limits && limitsMetBy(question.origin));
    const confinements = isConfined ? this.confinementsOf(rule, question) : NONE;
    if (confinements.length === 0 && capped === rule) return rule;
    const siteOf = this.sitesIn(rule.description);
    const belonging = confinements.map(({ field, name }) =>
      belongingRule(field, () => name, siteOf),
    );
    return {
      ...every([...belonging, capped]),
      description: rule.description,
      tenants: rule.tenants,
    };
  }

  /** Whether a record that the call has loaded is another tenant's. It throws if the record does not say. */
  isForeignToCall(rule: Rule | undefined, record: unknown, exchange: ExchangeBase): boolean {
    if (exchange.checkedTenants.length === 0) return false;
    return this.confinementsOf(rule, this.questionOf(exchange)).some(
      ({ field, name }) => tenantOfRecord(record, field) !== name,
    );
  }

  /** Whether a record that `rule` has refused is outside a tenant that one of its own policies is decided in. */
  async isForeignToRule(rule: Rule, record: unknown, exchange: ExchangeBase): Promise<boolean> {
    const subject = new DecisionSubject(this.questionOf(exchange, rule), record);
    for (const { source, field } of exchange.principal ? policyTenantsOf(rule) : NONE) {
      if (field === undefined) continue;
      const own = tenantOfRecord(record, field);
      const isForeign =
        source.resource === undefined
          ? ((await this.tenantRoles.tenantOf(source, subject.question)) ?? own) !== own
          : own === undefined ||
            namesIn(await this.tenantRoles.membershipOf(own, subject)).length === 0;
      if (isForeign) return true;
    }
    return false;
  }

  /** `capped` is what is left of `rule` for this caller. */
  decide(rule: Rule, subject: DecisionSubject, capped = rule): Awaitable<Failure | undefined> {
    const isItem = subject instanceof ItemSubject;
    const outcome = this.skipsPolicies(subject.principal)
      ? undefined
      : isItem
        ? subject.decide(capped)
        : capped.evaluate(subject);
    return this.audit ? andThen(outcome, this.record.bind(this, rule, subject)) : outcome;
  }

  /** Tells the audit trail that a record has been refused as another tenant's. It gives the failure that counts. */
  recordRefusal(
    rule: Rule,
    resource: unknown,
    exchange: ExchangeBase,
    failure: Failure,
  ): Awaitable<Failure | undefined> {
    return this.record(
      rule,
      new DecisionSubject(this.questionOf(exchange, rule), resource),
      failure,
    );
  }

  /** Gives the function that reports where the shadows of an endpoint's `earlier` steps would keep other records out. */
  watchConfinement(own: Rule | undefined, earlier: readonly (Rule | undefined)[]) {
    const rule = shadowOfConfinement(own, earlier, this.tenantRoles, this.sitesIn('the shadow'));
    if (!rule) return undefined;
    return (resource: unknown, exchange: ExchangeBase, failure: Failure | undefined) => {
      const question = this.questionOf(exchange, rule);
      // A record that is refused now has not met its own policy yet.
      const narrow = (next: Rule) =>
        failure && own ? every([next, this.forCode(nextOf(own), question, false)]) : next;
      if (this.hasShadow(rule, question))
        this.shadows.compareLater({ rule, question, resource, failure, narrow });
    };
  }

  hasShadow(rule: Rule, { principal }: Pick<Question, 'principal'>): boolean {
    return nextOf(rule) !== rule && !this.skipsPolicies(principal);
  }

  /** Runs one clause that is about the caller alone. It is no decision, so the audit trail does not hear of it. */
  tryClause(rule: Rule, exchange: ExchangeBase): Awaitable<Failure | undefined> {
    if (this.skipsPolicies(exchange.principal)) return undefined;
    return rule.evaluate(new DecisionSubject(this.questionOf(exchange, rule), undefined));
  }

  /** A decision on whether the call may go on, which a tracer is told of. */
  decideForStep(
    rule: Rule,
    capOf: () => Cap,
    resource: unknown,
    exchange: ExchangeBase,
  ): Awaitable<Failure | undefined> {
    const subject = new DecisionSubject(this.questionOf(exchange, rule), resource);
    const isPlain =
      resource === undefined &&
      rule.tenants.length === 0 &&
      !exchange.trace &&
      !limitsOf(exchange.principal) &&
      nextOf(rule) === rule;
    return isPlain ? this.decide(rule, subject) : this.decideAndNote(rule, capOf, subject);
  }

  /** Decides within the caller's limits, and tells the shadows, the exchange and its tracer what they have to know. */
  private decideAndNote(
    rule: Rule,
    capOf: () => Cap,
    subject: DecisionSubject,
  ): Awaitable<Failure | undefined> {
    const { resource } = subject;
    const exchange = subject.origin!;
    const limits = limitsOf(exchange.principal);
    const met = limits && limitsMetBy(exchange);
    let outcome = limits
      ? this.decideWithin(capOf(), met, rule, subject)
      : this.decide(rule, subject);
    if (this.hasShadow(rule, subject))
      outcome = andThen(outcome, (failure) => {
        const narrow = (next: Rule) => (limits ? capOf().next().ruleFor(limits, met) : next);
        this.shadows.compareLater({ rule, question: subject.question, resource, failure, narrow });
        return failure;
      });
    // That includes tenants which the decision did not need, as for an administrator of all tenants.
    const ofRecord = tenantsNamedBy(resource, rule);
    if (rule.tenants.length + ofRecord.length > 0)
      outcome = andThen(outcome, async (failure) => {
        const { question } = subject;
        if (failure) exchange.refusedTenant = await this.tenantRoles.tenantOfRefusal(question);
        else {
          const named = await this.tenantRoles.noteTenants(question);
          exchange.noteCheckedTenants([...withRecordFields(named, rule), ...ofRecord]);
        }
        return failure;
      });
    const { trace } = exchange;
    if (!trace) return outcome;
    return andThen(outcome, (failure) => {
      trace('gatehouse.policy', rule.description);
      trace('gatehouse.decision', !failure ? 'allowed' : failure.errored ? 'error' : 'denied');
      return failure;
    });
  }

  /** Whether each item passes the rule, or the failure of a check that could not answer. */
  async decideEach(
    rule: Rule,
    capped: Rule,
    list: List,
    items: readonly unknown[],
    isAudited: boolean,
  ): Promise<Tried<boolean[]>> {
    const reads = new DecisionSubject(list.question, undefined);
    const inFull: QuickTest = (item) => {
      const subject = new ItemSubject(list, item);
      return andThen(this.decide(rule, subject, capped), (failure) => {
        reads.join(subject);
        return verdictOf(failure);
      });
    };
    const quick = this.skipsPolicies(list.question.principal)
      ? () => true
      : quickTestOf(capped, list, reads);
    const verdicts = await verdictsOn(items, isAudited && this.audit ? inFull : quick);
    list.dependencies.include(reads.dependencies);
    return verdicts;
  }

  async where(rule: Rule, list: List): Promise<Tried<ListFilter>> {
    return this.skipsPolicies(list.question.principal)
      ? { value: true }
      : new FilterBuilder(list).filterFor(rule);
  }

  onModuleDestroy(): Promise<void> {
    this.shadows.close();
    return this.memo.entries.close();
  }

  /** What a shadow's check asks for decides nothing, so it is not recorded. */
  private record(
    rule: Rule,
    subject: DecisionSubject,
    failure: Failure | undefined,
  ): Awaitable<Failure | undefined> {
    const { audit, shadows } = this;
    return audit && !shadows.isInTrial ? audit.record(rule, subject, failure) : failure;
  }

  private sitesIn(label: string): SiteOf {
    const { timeout, flood } = this;
    return (description) => ({ description, label: () => label, timeout, flood });
  }

  private decideWithin(
    cap: Cap,
    alreadyMet: Limits,
    rule: Rule,
    subject: DecisionSubject,
  ): Awaitable<Failure | undefined> {
    const capped = cap.ruleFor(limitsOf(subject.principal), alreadyMet);
    return andThen(this.decide(rule, subject, capped), (failure) => {
      if (!failure) noteLimitsMet(subject.origin!, cap.meets);
      return failure;
    });
  }

  /** A mark's policy is decided again ahead of each cache hit, so its answer feeds no cache. */
  private questionOf(origin: ExchangeBase, rule?: Rule): Question {
    const { principal, user, tenant: tenantOfCall } = origin;
    const tenants = rule?.tenants ?? NONE;
    return {
      principal,
      origin,
      user,
      tenants,
      tenantOfCall,
      context: this.context,
      feedsCache: false,
    };
  }
}
