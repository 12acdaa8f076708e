import type { Type } from '@nestjs/common';
import {
  accessOptions,
  CallerMemo,
  cappedRule,
  decisionOf,
  DecisionSubject,
  limitsOf,
  NO_MEMBERSHIP,
  PolicyCompiler,
  policySources,
  requirementsOf,
  RoleTable,
  type AccessOptions,
  type Decision,
  type PolicyRef,
  type RequirementHandler,
} from '../../access/src/index.js';
import {
  BootContext,
  ContextStorage,
  noop,
  FloodFilter,
  type Exchange,
  type ExchangeBase,
  type Supplier,
} from '../../core/src/index.js';
import { memoryStore } from '../../store/src/index.js';
import { membershipOf, principalOf, type Persona } from './persona.js';

export interface PolicyCase<R> {
  /** Leave it out for a guest. */
  principal?: Persona;
  /** The resource to decide on. */
  resource?: R;
  /** As much of a request as the checks read. */
  exchange?: Partial<Exchange>;
  /** Instances of the requirement handlers, class checks and policy providers that the policy uses. */
  providers?: readonly object[];
  /** Policies that it refers to by name. */
  policies?: AccessOptions['policies'];
  /** The app's roles. A policy that asks for a permission needs them. */
  roles?: AccessOptions['roles'];
  /** The app's `permissions`, for wildcards and for a persona with `tenantPermissions`. */
  permissions?: AccessOptions['permissions'];
  /** The tenant that the request names, for a policy with `in()`. By default, one that no record belongs to. */
  tenant?: string;
  /** The app's `tenantField`. */
  tenantField?: string;
}

/**
 * Decides on one policy with no app, by the code that an app would use.
 *
 * @example
 * const decision = await checkPolicy(canRead, { principal: { id: 'ada' }, resource: mission });
 */
export async function checkPolicy<R>(
  policy: PolicyRef<R>,
  given: PolicyCase<NoInfer<R>> = {},
): Promise<Decision> {
  const { providers = [], roles, permissions } = given;
  const boot = new BootContext({
    async supplierOf<T>(type: Type<T>): Promise<Supplier<T>> {
      const found = providers.find((it) => it instanceof type) as T | undefined;
      if (!found && type.length > 0)
        throw new Error('it has dependencies, so pass an instance in `providers`');
      const instance = found ?? new type();
      return Object.assign(() => instance, { instance });
    },
  }).about('checkPolicy()');

  const sources = policySources(given.policies, boot);
  const handlers = providers.map((it) => ({
    type: it.constructor,
    requirements: requirementsOf(it.constructor),
    get: () => it as RequirementHandler,
  }));
  await boot.settle();
  const rule = new PolicyCompiler({
    flood: new FloodFilter(),
    ...sources,
    handlers,
    roles: new RoleTable(
      // The persona's `tenantPermissions` stand in for `permissionsIn`.
      boot.read(accessOptions, { roles, permissions, permissionsIn: permissions && (() => []) }),
      boot,
    ),
    tenants: {
      tenantOf: () => given.tenant ?? 'any tenant',
      membershipOf: () => membershipOf(given.principal) ?? NO_MEMBERSHIP,
      // Nothing is cached while the tenants are not known.
      allTenantsOf: () => Promise.resolve(undefined),
      expectCachedDecisions: noop,
    },
    tenantField: given.tenantField,
    memo: new CallerMemo(memoryStore(), new FloodFilter()),
    timeout: 10_000,
  }).compile(policy, boot);
  await boot.finish();

  const principal = principalOf(given.principal, undefined);
  const question = {
    principal,
    origin: given.exchange as ExchangeBase | undefined,
    user: given.principal?.user ?? principal,
    tenants: rule.tenants,
    context: new ContextStorage(),
    feedsCache: false,
  };
  const subject = new DecisionSubject(question, given.resource);
  return decisionOf(
    rule.description,
    await cappedRule(rule, limitsOf(principal), 0).evaluate(subject),
  );
}
