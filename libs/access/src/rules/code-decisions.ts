import { Injectable } from '@nestjs/common';
import {
  ContextStorage,
  Dependencies,
  digest,
  ExchangeBase,
  fingerprintOfValue,
  innerFrameOf,
  isRecord,
  NONE,
  onlyNameAmong,
  PlanCompiler,
  type DecisionAnswer,
  type NamedTenant,
} from '../../../core/src/index.js';
import type { Failure } from '../contracts/decision.js';
import type { ListFilter } from '../contracts/list-filter.js';
import type { PolicyRef } from '../contracts/policy.js';
import { Authorizer } from './authorizer.js';
import type { List } from './lists/item-subject.js';
import type { Confinement } from './records/record-tenant.js';
import { MAX_SHADOWS_OF_CALL } from './reports/shadows.js';
import type { Rule } from './rule.js';
import { DecisionSubject, type Question } from './subject.js';
import type { TenantSource } from './tenants/tenant-source.js';

/** How one of the ways to ask is decided. */
interface Asking<T> {
  decide(rule: Rule, question: Question, dependencies: Dependencies): Promise<Verdict<T>>;
  /** Stands for what the answer is about. It is `undefined` if that cannot go into a key. */
  subjectOf(value: T | undefined): string | undefined;
}

interface Verdict<T> {
  readonly failure?: Failure;
  readonly value?: T;
}

export interface Decided<T> extends Verdict<T> {
  readonly rule: Rule;
  readonly question: Question;
  /** Where the rule looks for tenants, and what the call names there. */
  readonly tenants: readonly NamedTenant[];
}

/** The items of a list are decided without their reasons. */
const REFUSED_ITEM: Failure = { reasons: NONE };

const NO_ANSWER: DecisionAnswer = { isDenial: true, text: undefined };

/** The documents of some ORMs cannot be read as a whole, and are then told apart by their id. */
function fingerprintOfResource(resource: unknown): string | undefined {
  const whole = fingerprintOfValue(resource);
  if (whole || !isRecord(resource) || resource.id === undefined) return whole;
  return fingerprintOfValue([resource.constructor?.name, resource.id]);
}

/**
 * A GraphQL field or an MCP tool is within the tenant that was checked above it, which is the one that `@Tenant()` gives. So
 * an argument that names another tenant in the same place names none.
 */
function tenantFromAbove(
  source: TenantSource,
  origin: ExchangeBase,
): Pick<NamedTenant, 'name'> | undefined {
  const checked =
    origin.parent && source.param
      ? origin.checkedTenants.filter(({ place }) => place === source)
      : NONE;
  if (checked.length === 0) return undefined;
  const name = onlyNameAmong(checked);
  return { name: source.isAbsentFrom!(origin) || source.read(origin) === name ? name : undefined };
}

const listFor = (question: Question, dependencies: Dependencies): List => ({
  question,
  dependencies,
  firstRuns: new Map(),
});

/** Makes the decisions that the app's code asks `Access` for, and notes each as a dependency of that code's result. */
@Injectable()
export class CodeDecisions {
  constructor(
    private readonly context: ContextStorage,
    private readonly compiler: PlanCompiler,
    private readonly authorizer: Authorizer,
  ) {}

  check(policy: PolicyRef<never>, resource: unknown): Promise<Decided<true>> {
    const { authorizer } = this;
    return this.ask(policy, {
      decide: async (rule, question, dependencies) => {
        const subject = new DecisionSubject(question, resource);
        const narrow = (it: Rule) => authorizer.forCode(it, question, resource !== undefined);
        const failure = await authorizer.decide(rule, subject, narrow(rule));
        if (authorizer.hasShadow(rule, question))
          authorizer.shadows.compareLater({ rule, question, resource, failure, narrow });
        dependencies.include(subject.dependencies);
        return failure ? { failure } : { value: true };
      },
      subjectOf: () => fingerprintOfResource(resource),
    });
  }

  /** Whether each item passes. */
  each(
    policy: PolicyRef<never>,
    items: readonly unknown[],
    { isAudited = false, isConfined = true } = {},
  ): Promise<Decided<boolean[]>> {
    const { authorizer } = this;
    return this.ask<boolean[]>(policy, {
      decide: async (rule, question, dependencies) => {
        const narrow = (it: Rule) => authorizer.forCode(it, question, isConfined);
        const list = listFor(question, dependencies);
        const tried = await authorizer.decideEach(rule, narrow(rule), list, items, isAudited);
        if ('value' in tried && authorizer.hasShadow(rule, question))
          items.slice(0, MAX_SHADOWS_OF_CALL).forEach((resource, index) => {
            const failure = tried.value[index] ? undefined : REFUSED_ITEM;
            authorizer.shadows.compareLater({ rule, question, resource, failure, narrow });
          });
        return tried;
      },
      subjectOf(verdicts = []) {
        const fingerprints = items.filter((_, index) => verdicts[index]).map(fingerprintOfResource);
        return fingerprints.includes(undefined) ? undefined : digest(fingerprints.join());
      },
    });
  }

  /** The tenants that the records of the current call have to name. */
  confinements(): Confinement[] {
    const { frame, exchange: origin } = this.context;
    return this.authorizer.confinementsOf(undefined, {
      origin,
      tenantOfCall: innerFrameOf(frame)?.tenant,
    });
  }

  where(policy: PolicyRef<never>): Promise<Decided<ListFilter>> {
    return this.ask<ListFilter>(policy, {
      decide: (rule, question, dependencies) =>
        this.authorizer.where(
          this.authorizer.forCode(rule, question, true),
          listFor(question, dependencies),
        ),
      subjectOf: fingerprintOfValue,
    });
  }

  private async ask<T>(policy: PolicyRef<never>, asking: Asking<T>): Promise<Decided<T>> {
    const { context } = this;
    const { frame, exchange: origin } = context;
    const inner = innerFrameOf(frame);
    const [principal, user, ofResult] = [frame?.principal, inner?.user, frame?.dependencies];
    const isListed = ofResult?.listsDecisions === true;
    const isForKey = isListed && !ofResult.isBeingRecorded;
    const isWatched = frame !== inner;
    // What is known of another caller can be neither checked again nor forgotten.
    if (!origin && !isWatched)
      ofResult?.preventCaching('decision', 'it asks Access about a caller of runAs()');

    const dependencies = new Dependencies();
    // What is left of a policy for such a caller depends on the route, which a cached decision does not have in its key.
    if (isWatched && principal?.limitTo) dependencies.noteRead('request');
    let settle: ((answer: DecisionAnswer) => void) | undefined;
    if (isListed) {
      const answer = new Promise<DecisionAnswer>((resolve) => (settle = resolve));
      await ofResult.noteDecision({ dependencies, answer });
    }

    let decided: Decided<T> | undefined;
    try {
      await this.compiler.compile();
      const rule = await this.authorizer.ruleFor(policy);
      const { tenants } = rule;
      const feedsCache = isListed || isWatched;
      const tenantOfCall = inner?.tenant;
      const givenTenant = origin
        ? (source: TenantSource) => tenantFromAbove(source, origin)
        : () => (tenantOfCall === undefined ? undefined : { name: tenantOfCall });
      const question = {
        principal,
        origin,
        user,
        tenants,
        tenantOfCall,
        givenTenant,
        context,
        feedsCache,
        isTrial: this.authorizer.shadows.isInTrial,
      };
      const named =
        tenants.length > 0 ? await this.authorizer.tenantRoles.noteTenants(question) : NONE;
      // A record is confined to the call's tenants, so a result that rests on this holds for those alone.
      const confining = (origin?.checkedTenants ?? NONE).filter(
        (it) => it.recordField !== undefined,
      );
      for (const tenant of [...named, ...confining]) dependencies.noteTenant(tenant);
      const verdict = await asking.decide(rule, question, dependencies);
      return (decided = { rule, question, tenants: named, ...verdict });
    } finally {
      const hasFailed = !decided || decided.failure?.errored;
      if (hasFailed)
        dependencies.preventCaching('decision', 'a check that it asks Access for has failed');
      ofResult?.include(dependencies);
      settle?.(decided ? answerOf(decided, isForKey ? asking : undefined) : NO_ANSWER);
    }
  }
}

function answerOf<T>({ rule, failure, value }: Decided<T>, asking?: Asking<T>): DecisionAnswer {
  const subject = asking?.subjectOf(value);
  return {
    isDenial: failure !== undefined,
    text: subject && JSON.stringify([rule.description, subject, failure?.reasons, failure?.remedy]),
  };
}
