import {
  andThen,
  Dependencies,
  ExchangeBase,
  type Awaitable,
  type ContextStorage,
  type NamedTenant,
  type Principal,
} from '../../../core/src/index.js';
import type { Failure } from '../contracts/decision.js';
import type { PolicyContext } from '../contracts/requirement.js';
import type { Rule } from './rule.js';
import type { TenantSource } from './tenants/tenant-source.js';

/** Who asks, and in which request. The items of a list, and the branches of a decision, all have the same. */
export interface Question {
  readonly principal: Principal | undefined;
  readonly origin: ExchangeBase | undefined;
  readonly user: unknown;
  /** The tenants of the whole rule that is being decided. */
  readonly tenants: readonly TenantSource[];
  /** The tenant that has been checked for the call, or that `runAs` was given. */
  readonly tenantOfCall?: string;
  /** Set if the app's code asks. It gives the tenant to use in place of what the call itself names, if there is one. */
  readonly givenTenant?: (source: TenantSource) => Pick<NamedTenant, 'name'> | undefined;
  readonly context: ContextStorage;
  /** The answer goes to code whose own result may be cached. */
  readonly feedsCache: boolean;
  /** A shadow asks, so no later request may get its answer from a cache. */
  readonly isTrial?: boolean;
  /** The tenants and their roles that have been looked up so far. */
  lookUps?: Map<unknown, unknown>;
}

/** One evaluation of a rule, with the subject that notes what it has read. */
export interface RuleRun {
  readonly subject: DecisionSubject;
  readonly outcome: Awaitable<Failure | undefined>;
}

/** What one decision is about. It notes what the decision depends on. */
export class DecisionSubject implements PolicyContext {
  readonly principal: Principal | undefined;
  /** It is noted only for the items of a list. */
  readResource = false;
  private noted: Dependencies | undefined;

  constructor(
    readonly question: Question,
    readonly resource: unknown,
    /** The outcome may be cached, so what checks learn by other ways than this subject is noted too. */
    readonly isWatched = question.feedsCache,
    private sharedRuns?: Map<Rule, RuleRun>,
  ) {
    this.principal = question.principal;
  }

  get user(): unknown {
    this.dependencies.noteRead('user');
    return this.principal && this.question.user;
  }

  get exchange(): ExchangeBase | undefined {
    this.dependencies.noteRead('request');
    return this.question.origin;
  }

  /** The exchange, for the package to read without that being noted. */
  get origin(): ExchangeBase | undefined {
    return this.question.origin;
  }

  get dependencies(): Dependencies {
    return (this.noted ??= new Dependencies());
  }

  /** The rules that have been run for this decision so far. Its branches share them. */
  protected get runs(): Map<Rule, RuleRun> {
    return (this.sharedRuns ??= new Map());
  }

  /** The same subject, for which nothing has been read yet. */
  branch(isWatched = this.isWatched): DecisionSubject {
    return new DecisionSubject(this.question, this.resource, isWatched, this.runs);
  }

  /** A subject for one item of a list, whose reads are noted here. */
  about(item: unknown): DecisionSubject {
    const subject = new DecisionSubject(this.question, item, this.isWatched);
    subject.noted = this.dependencies;
    return subject;
  }

  /** Counts what a branch has read as read here too. */
  join(branch: DecisionSubject): void {
    if (branch.noted) this.dependencies.include(branch.noted);
    this.readResource ||= branch.readResource;
  }

  /** Calls a check, a handler or a `where` of the app's. */
  callApp<T>(work: () => Awaitable<T>): Awaitable<T> {
    if (!this.isWatched) return work();
    return this.question.context.watch(this.dependencies, this.principal, work);
  }

  /** Decides a part of a rule. A policy is decided once, however many others refer to it. */
  decide(rule: Rule): Awaitable<Failure | undefined> {
    return rule.shape.kind === 'policy' ? this.outcomeOf(this.runOnce(rule)) : rule.evaluate(this);
  }

  /** Nobody knows what a run that was not watched has depended on, so nothing that is cached may rest on it. */
  protected canReuse(run: RuleRun | undefined): run is RuleRun {
    return run !== undefined && (run.subject.isWatched || !this.isWatched);
  }

  protected runOnce(rule: Rule, prepare?: (branch: DecisionSubject) => void): RuleRun {
    const known = this.runs.get(rule);
    if (this.canReuse(known)) return known;
    const subject = this.branch();
    prepare?.(subject);
    const run = { subject, outcome: rule.evaluate(subject) };
    this.runs.set(rule, run);
    return run;
  }

  protected outcomeOf({ subject, outcome }: RuleRun): Awaitable<Failure | undefined> {
    return andThen(outcome, (failure) => {
      this.join(subject);
      return failure;
    });
  }
}
