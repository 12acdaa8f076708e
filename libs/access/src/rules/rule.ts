import {
  NONE,
  type Awaitable,
  type Step,
  type NamedTenant,
  type Principal,
} from '../../../core/src/index.js';
import type { Failure } from '../contracts/decision.js';
import type { ClaimValue } from '../contracts/policy.js';
import type { ParsedMatch } from './records/parse-match.js';
import { DecisionSubject } from './subject.js';
import type { Membership } from './tenants/memberships.js';
import type { TenantSource } from './tenants/tenant-source.js';
import type { Tried } from './try-call.js';

/** Who is calling, as far as a report or a boot check knows. */
export interface KnownCaller {
  readonly principal: Principal;
  /** What the caller has in the tenant that the request names. */
  readonly membership?: Membership;
  /** The caller may have any roles in the tenants that are named in these places. */
  readonly mayBeMemberIn?: readonly NamedTenant['place'][];
  /** The caller may have any scopes and claims. */
  readonly isKnownByRolesAlone?: boolean;
}

/** Whether an item of a list passes. A failure says that this is not known. */
export type QuickTest = (item: unknown) => Awaitable<boolean | Failure>;

/** The `in()` of a policy. */
export interface PolicyTenant {
  readonly source: TenantSource;
  /** The field in which a record has to name the tenant. */
  readonly field: string | undefined;
  /** The policy itself says which field, or that there is none. */
  readonly isExplicit: boolean;
}

/** The code of the app's that decides a clause. */
export interface AppCode {
  /** Each function or class, with the method that is called. For a check, the first is the check itself. */
  readonly parts: readonly (readonly [code: object, method: string])[];
  readonly requirement?: object;
}

/** What a rule is made of, for the code that reasons about it without running it. */
export type RuleShape =
  | {
      readonly kind: 'every' | 'some';
      readonly members: readonly Rule[];
      /** Set for `shadow()`: what is to take the place of its one member. */
      readonly next?: Rule;
    }
  | {
      readonly kind: 'policy';
      readonly name: string | undefined;
      /** Its clauses, together with the demand for a signed-in caller. */
      readonly body: Rule;
      /** The clauses that its description shows. */
      readonly clauses: readonly Rule[];
      /** It refuses guests, whatever its clauses say. */
      readonly needsCaller: boolean;
      readonly phrase: (clauses: string) => string;
      /** Set if it has `in()`. */
      readonly tenant?: PolicyTenant;
      readonly isCached?: boolean;
      /** The app's own function that tells records apart in that cache. */
      readonly cacheKey?: object;
    }
  /** It is about the caller alone, and no guest passes it. */
  | {
      readonly kind: 'caller';
      readonly holdsFor: (caller: KnownCaller) => boolean | undefined;
      readonly roles?: readonly string[];
      readonly permissions?: readonly string[];
      readonly claim?: { readonly name: string; readonly values: readonly ClaimValue[] };
      /** It goes by what the caller has in a tenant. */
      readonly isInTenant?: boolean;
      /** Set if a new sign-in can change its answer. */
      readonly signIn?: { readonly withinMs?: number; readonly acr: readonly string[] };
    }
  /** The app's code decides it, or the record does. */
  | {
      readonly kind: 'judged';
      readonly where?: (subject: DecisionSubject) => Awaitable<Tried<unknown>>;
      /** Gives a test that decides as `evaluate` does, without its reasons. `subject` notes what that reads, for a whole list. */
      readonly quickTestFor?: (subject: DecisionSubject) => Awaitable<QuickTest | undefined>;
      /** Set for a check and for a requirement. */
      readonly code?: AppCode;
      /** Set for a `match`. */
      readonly match?: ParsedMatch;
      /** It only asks that the record, if there is one, belongs to the tenant. */
      readonly isAboutTenant?: boolean;
    };

/** A policy, or one clause of it, ready to run. */
export interface Rule {
  readonly description: string;
  /** Gives `undefined` if the policy holds. It never throws: an error becomes a failure. */
  readonly evaluate: (subject: DecisionSubject) => Awaitable<Failure | undefined>;
  readonly shape: RuleShape;
  /** The scopes that every caller who passes has. */
  readonly scopes: readonly string[];
  /** The tenants whose roles it may ask for. */
  readonly tenants: readonly TenantSource[];
}

export function partsOf({ shape }: Pick<Rule, 'shape'>): readonly Rule[] {
  if (shape.kind === 'policy') return [shape.body];
  return 'members' in shape ? shape.members : NONE;
}

/** The rules and everything within them, each once. */
export function rulesWithin(rules: readonly Rule[]): Rule[] {
  const found = new Set(rules);
  // The set grows while it is walked.
  for (const rule of found) for (const part of partsOf(rule)) found.add(part);
  return [...found];
}

/**
 * The answer that roles, permissions, scopes and claims alone give, by default for a guest. It is `undefined` if a
 * check or a handler has to run.
 */
export function predict(
  rule: Rule,
  caller?: KnownCaller,
  known = new Map<Rule, boolean | undefined>(),
): boolean | undefined {
  const { shape } = rule;
  if (shape.kind === 'judged') return shape.isAboutTenant || undefined;
  if (shape.kind === 'caller') return caller !== undefined && shape.holdsFor(caller);
  if (!known.has(rule)) {
    const answers = partsOf(rule).map((part) => predict(part, caller, known));
    const decisive = shape.kind === 'some';
    known.set(
      rule,
      answers.includes(decisive) ? decisive : answers.includes(undefined) ? undefined : !decisive,
    );
  }
  return known.get(rule);
}

/** Whether every way to pass the rule needs a role in a tenant. */
function admitsOnlyMembers(rule: Rule, known = new Map<Rule, boolean>()): boolean {
  if (rule.shape.kind === 'policy' && rule.shape.tenant) return true;
  if (!known.has(rule)) {
    const answers = partsOf(rule).map((part) => admitsOnlyMembers(part, known));
    known.set(rule, rule.shape.kind === 'some' ? !answers.includes(false) : answers.includes(true));
  }
  return known.get(rule)!;
}

/** What the step that decides a rule tells the other modules of its tenants. */
export function tenantsOfStep(rule: Rule | undefined): Step['tenants'] {
  const hasTenant = ({ shape }: Rule) => shape.kind === 'policy' && shape.tenant !== undefined;
  if (!rule || !rulesWithin([rule]).some(hasTenant)) return undefined;
  return {
    params: rule.tenants.flatMap(({ param }) => param ?? []),
    admitsOnlyMembers: admitsOnlyMembers(rule),
  };
}

/** An unnamed policy that comes up again is written out again, up to this length. */
const LONGEST_REPEAT = 200;

/** Writes a policy out where it first comes up, and gives only its name after that. */
export function describeShape(shape: RuleShape, seen = new Set<Rule>()): string {
  const describe = (rule: Rule): string => {
    if (rule.shape.kind === 'caller' || rule.shape.kind === 'judged') return rule.description;
    if (rule.shape.kind === 'policy' && seen.has(rule))
      return (
        rule.shape.name ??
        (rule.description.length > LONGEST_REPEAT ? 'a policy from above' : rule.description)
      );
    seen.add(rule);
    return describeShape(rule.shape, seen);
  };
  if (shape.kind !== 'policy') {
    const members = partsOf({ shape }).map(describe);
    return shape.kind === 'some' ? `(${members.join(' or ')})` : members.join(' and ');
  }
  const text = shape.phrase(shape.clauses.map(describe).join(' and '));
  return shape.name === undefined ? text : `${shape.name} [${text}]`;
}
