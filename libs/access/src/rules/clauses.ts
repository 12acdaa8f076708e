import {
  andThen,
  claimOf,
  grantsOf,
  hasOneOf,
  isPerToken,
  listOf,
  NONE,
  printable,
  type Awaitable,
  type Principal,
} from '../../../core/src/index.js';
import { GUEST, verdictOf, type Failure } from '../contracts/decision.js';
import type { Clause } from '../contracts/policy.js';
import type { Verdict } from '../contracts/requirement.js';
import { checkedCondition } from './lists/condition.js';
import { ItemSubject } from './lists/item-subject.js';
import type { AppCode, QuickTest, Rule, RuleShape } from './rule.js';
import { DecisionSubject } from './subject.js';
import { failureAt, rethrow, tryCall, type CallSite, type Tried } from './try-call.js';

/** What a clause asks of the caller's roles, whether those are global or within a tenant. */
export interface RoleDemand {
  readonly description: string;
  readonly reason: string;
  /** `permissions` are those that the caller has without a role, and may be wildcards. */
  readonly isMetBy: (roles: readonly string[], permissions?: readonly string[]) => boolean;
  readonly roles?: readonly string[];
  readonly permissions?: readonly string[];
}

/** Gives the test of whether the permissions of a demand are on the list that a caller is limited to, if there is one. */
export function limitTestOf({ permissions = NONE }: RoleDemand): (principal: Principal) => boolean {
  const grants = permissions.map(grantsOf);
  return ({ limitTo }) =>
    !limitTo?.permissions || grants.every((it) => hasOneOf(limitTo.permissions!, it));
}

export const OFF_THE_LIST = 'the caller is limited to other permissions';

function onPrincipal(
  site: CallSite,
  reasonFor: (principal: Principal) => string,
  holds: (principal: Principal) => boolean,
  shape: Partial<RuleShape & { kind: 'caller' }>,
  scopes?: readonly string[],
): Rule {
  return {
    description: site.description,
    shape: { kind: 'caller', holdsFor: ({ principal }) => holds(principal), ...shape },
    scopes: scopes ?? NONE,
    tenants: NONE,
    evaluate({ principal }) {
      if (!principal) return failureAt(site, GUEST);
      return holds(principal) ? undefined : failureAt(site, reasonFor(principal), { scopes });
    },
  };
}

/** Gives the call site of a clause with this description. */
export type SiteOf = (description: string) => CallSite;

export function signedIn(siteOf: SiteOf): Rule {
  return onPrincipal(
    siteOf('signed in'),
    () => '',
    () => true,
    {},
  );
}

export function globalRoleRule(demand: RoleDemand, siteOf: SiteOf): Rule {
  const { description, reason, isMetBy, roles, permissions } = demand;
  const isOnList = limitTestOf(demand);
  return onPrincipal(
    siteOf(description),
    (principal) => (isOnList(principal) ? reason : OFF_THE_LIST),
    (principal) => isMetBy(principal.roles) && isOnList(principal),
    { roles, permissions },
  );
}

export function credentialRule(clause: Clause & { kind: 'scope' | 'claim' }, siteOf: SiteOf): Rule {
  const ruleOf = (
    description: string,
    reason: string,
    holds: (principal: Principal) => boolean,
    scopes?: readonly string[],
  ) =>
    onPrincipal(
      siteOf(description),
      () => reason,
      holds,
      {
        holdsFor: (caller) => (caller.isKnownByRolesAlone ? undefined : holds(caller.principal)),
        claim: clause.kind === 'claim' ? clause : undefined,
      },
      scopes,
    );

  if (clause.kind === 'scope') {
    const { scopes } = clause;
    const holds = (principal: Principal) =>
      scopes.every((scope) => principal.scopes.includes(scope));
    return ruleOf(`scope ${scopes.join('+')}`, 'the caller lacks a scope', holds, scopes);
  }
  const { name, values } = clause;
  const holds = (principal: Principal) => {
    const present = listOf(claimOf(principal, name));
    return present.some((it) =>
      values.length > 0 ? values.includes(it as string) : it !== null && it !== false,
    );
  };
  const description = `claim ${name}${values.length > 0 ? `=${values.join('|')}` : ''}`;
  const rule = ruleOf(description, 'the claim is missing, or has another value', holds);
  if (!isPerToken(name)) return rule;
  return {
    ...rule,
    evaluate(subject) {
      subject.dependencies.noteRead('token');
      return rule.evaluate(subject);
    },
  };
}

export type Judge<T = Verdict> = (subject: DecisionSubject) => Awaitable<T>;

/**
 * Runs every judge, since the last one may veto. A judge that throws might have vetoed, so the
 * others do not make up for it.
 */
export function judgedRule(
  site: CallSite,
  code: AppCode,
  judges: readonly Judge[],
  where?: Judge<unknown>,
): Rule {
  const judgeSite = { ...site, takesRefusals: true };
  const runJudge = (call: () => Awaitable<Verdict>, subject: DecisionSubject) =>
    tryCall(judgeSite, subject, call, (error) =>
      error instanceof TypeError &&
      !(subject instanceof ItemSubject) &&
      subject.resource === undefined
        ? '. If it reads a resource, apply it with @RequireResource.'
        : '',
    );

  const conclude = (outcomes: readonly Tried<Verdict>[]): Failure | undefined => {
    const verdicts = outcomes.map((it) => ('value' in it ? it.value : undefined));
    const reasonsOf = (kind: string) =>
      verdicts.flatMap((it) =>
        typeof it === 'object' && it?.kind === kind ? [printable(String(it.reason))] : [],
      );

    const [vetoed] = reasonsOf('veto');
    if (vetoed !== undefined) return failureAt(site, `vetoed: ${vetoed}`);
    const failures = outcomes.flatMap((it) => ('failure' in it ? it.failure : []));
    if (failures.length > 0) return failures.find((it) => it.errored) ?? failures[0];
    if (verdicts.includes(true)) return undefined;
    return failureAt(site, reasonsOf('deny').join('; ') || 'not granted');
  };

  /** Most checks give a boolean at once. Whatever else one does is handed to the code above. */
  function quickTestFor(list: DecisionSubject): QuickTest {
    const judge = judges[0]!;
    const slowly = (call: () => Awaitable<Verdict>, subject: DecisionSubject) =>
      andThen(runJudge(call, subject), (tried) => verdictOf(conclude([tried])));
    return (item) => {
      const subject = list.about(item);
      let verdict: Awaitable<Verdict>;
      try {
        verdict = subject.isWatched ? subject.callApp(() => judge(subject)) : judge(subject);
      } catch (error) {
        return slowly(() => rethrow(error), subject);
      }
      return typeof verdict === 'object' ? slowly(() => verdict, subject) : verdict === true;
    };
  }

  return {
    description: site.description,
    shape: {
      kind: 'judged',
      code,
      quickTestFor: judges.length === 1 ? quickTestFor : undefined,
      where:
        where &&
        ((subject) =>
          andThen(
            tryCall(judgeSite, subject, async () =>
              checkedCondition(await subject.callApp(() => where(subject))),
            ),
            (tried) => ('failure' in tried && tried.failure.thrown ? { value: false } : tried),
          )),
    },
    scopes: NONE,
    tenants: NONE,
    evaluate(subject) {
      const outcomes = judges.map((judge) =>
        runJudge(() => subject.callApp(() => judge(subject)), subject),
      );
      const isReady = outcomes.every((it) => !(it instanceof Promise));
      return isReady
        ? conclude(outcomes as Tried<Verdict>[])
        : Promise.all(outcomes.map(async (it) => it)).then(conclude);
    },
  };
}
