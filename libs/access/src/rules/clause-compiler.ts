import type { Type } from '@nestjs/common';
import {
  andThen,
  BootContext,
  fixFor,
  isClass,
  isRecord,
  kind,
  listOf,
  messageOf,
  NONE,
  type Hook,
  type Supplier,
} from '../../../core/src/index.js';
import { exactNames } from '../contracts/settings.js';
import { authenticationRule } from './authentication-rule.js';
import { matchRule } from './records/match-rule.js';
import { parseMatch } from './records/parse-match.js';
import { RoleTable } from './role-table.js';
import { credentialRule, judgedRule, type Judge, type RoleDemand, type SiteOf } from './clauses.js';
import { every, some } from './combine.js';
import type { CheckOptions, Clause, PolicyRef } from '../contracts/policy.js';
import type { PolicyContext, RequirementHandler } from '../contracts/requirement.js';
import type { Rule } from './rule.js';
import { shadowRule } from './shadow-rule.js';
import { DecisionSubject } from './subject.js';

export interface HandlerEntry {
  readonly type: object;
  readonly requirements: readonly Type[];
  readonly get: Supplier<RequirementHandler>;
}

/** What the clauses of one policy are compiled with. */
export interface ClauseContext {
  readonly boot: BootContext;
  readonly handlers: readonly HandlerEntry[];
  readonly roles: RoleTable;
  readonly siteOf: SiteOf;
  /** Makes the rule for a demand on roles, which are a tenant's if the policy is within an `in()`. */
  readonly roleRule: (demand: RoleDemand) => Rule;
  readonly compileMember: (member: PolicyRef<never>) => Rule;
}

/**
 * Takes the place of a policy that has a problem. The boot stops anyway, but this rule refuses
 * everyone too.
 */
export const BROKEN: Rule = {
  description: 'broken',
  shape: { kind: 'caller', holdsFor: () => false },
  scopes: NONE,
  tenants: NONE,
  evaluate: () => ({ reasons: [], errored: true }),
};

const isText = (value: unknown) => typeof value === 'string' && value !== '';
export const checkOptions = kind.group<CheckOptions>()({ where: kind.code }, { title: 'check()' });

export function compileClause(clause: Clause, context: ClauseContext): Rule {
  const { boot, roles, siteOf, roleRule } = context;
  const empty = () => {
    boot.invalid(
      `a policy's ${clause.kind}() has no value, or one that is empty.`,
      'Give it at least one.',
    );
    return BROKEN;
  };
  const areNames = (names: readonly string[]) =>
    names.length > 0 && boot.read(exactNames, names, clause.kind).every(isText);
  switch (clause.kind) {
    case 'role':
      return areNames(clause.roles) ? roleRule(roles.anyRoleOf(clause.roles, boot)) : empty();
    case 'permission':
      return areNames(clause.permissions)
        ? roleRule(roles.allPermissionsOf(clause.permissions, boot))
        : empty();
    case 'scope':
      return areNames(clause.scopes) ? credentialRule(clause, siteOf) : empty();
    case 'claim':
      boot.read(exactNames, [clause.name, ...clause.values] as string[], 'claim');
      return isText(clause.name) && !clause.values.includes(undefined!)
        ? credentialRule(clause, siteOf)
        : empty();
    case 'authentication':
      return authenticationRule(clause.options, siteOf, boot);
    case 'check': {
      const { name, check } = clause;
      const options = boot.read(checkOptions, clause.options);
      const parts = [
        [check, 'check'] as const,
        ...listOf(options.where).map((it) => [it, 'where'] as const),
      ];
      return judgedRule(
        siteOf(name),
        { parts },
        [judgeOf(check, 'check', boot)],
        options.where && judgeOf(options.where, 'where', boot),
      );
    }
    case 'match':
      try {
        return matchRule(parseMatch(clause.match), siteOf);
      } catch (error) {
        boot.invalid(messageOf(error), fixFor(error));
        return BROKEN;
      }
    case 'require':
      return requirementRule(clause.requirement, context);
    case 'shadow':
      return shadowRule(context.compileMember(clause.current), context.compileMember(clause.next));
    case 'anyOf':
    case 'allOf': {
      if (clause.policies.length === 0) return empty();
      const rules = clause.policies.map(context.compileMember);
      return clause.kind === 'anyOf' ? some(rules) : every(rules);
    }
  }
}

function requirementRule(
  requirement: object,
  { boot, handlers: all, siteOf }: ClauseContext,
): Rule {
  if (!isRecord(requirement)) {
    boot.invalid(
      'require() was not given an object.',
      'Pass an instance: require(new Requirement()).',
    );
    return BROKEN;
  }
  const { name } = requirement.constructor;
  const handlers = all.filter((it) => it.requirements.some((type) => requirement instanceof type));
  if (handlers.length === 0) {
    boot.problem(
      'GATEHOUSE_UNHANDLED_REQUIREMENT',
      `needs the requirement ${name}, which has no handler.`,
      `Add a provider with @Handles(${name}) to a module.`,
    );
  }
  const description =
    typeof requirement.describe === 'function' ? String(requirement.describe()) : name;
  const judges = handlers.map(
    (handler) => (subject: DecisionSubject) =>
      andThen(instanceFor(handler.get, subject), (it) => it.handle(requirement, subject)),
  );
  const parts = handlers.map(({ type }) => [type, 'handle'] as const);
  return judgedRule(siteOf(description), { parts, requirement }, judges);
}

/** A request-scoped instance may read its request, so using one counts as reading the exchange. */
function instanceFor<T>(supplier: Supplier<T>, subject: DecisionSubject) {
  return supplier.instance ?? supplier(subject.exchange);
}

function judgeOf<M extends string, T>(
  hook: Hook<M, [PolicyContext], T>,
  method: M,
  boot: BootContext,
): Judge<T> {
  if (!isClass(hook)) {
    const bound = boot.hook(hook, method);
    return (subject) => bound(undefined, subject);
  }
  const supplier = boot.supplier(hook as Type<Record<M, Judge<T>>>, [method]);
  return (subject) => andThen(instanceFor(supplier, subject), (it) => it[method](subject));
}
