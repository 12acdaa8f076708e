import { randomUUID } from 'node:crypto';
import type { Type } from '@nestjs/common';
import { andThen, BootContext, FloodFilter, kind, listOf, NONE } from '../../../core/src/index.js';
import { tenantOptions } from '../contracts/settings.js';
import { CallerMemo } from './memo/caller-memo.js';
import { belongingRule, policyTenantsOf } from './records/record-tenant.js';
import { RoleTable } from './role-table.js';
import { DecisionSubject } from './subject.js';
import type { TenantLookup } from './tenants/tenant-roles.js';
import { MEMBERSHIP, tenantFromRecord, tenantRoleRule } from './tenants/tenant-rule.js';
import { TenantSources, type TenantSource } from './tenants/tenant-source.js';
import { BROKEN, compileClause, type HandlerEntry } from './clause-compiler.js';
import { globalRoleRule, signedIn, type RoleDemand, type SiteOf } from './clauses.js';
import { every } from './combine.js';
import { withCache } from './memo/decision-cache.js';
import { Policy, type PolicyRef } from '../contracts/policy.js';
import { describeShape, type PolicyTenant, type Rule } from './rule.js';

export interface PolicySources {
  readonly named: ReadonlyMap<string, Policy>;
  /** By the prefix before the `*`, longest first. */
  readonly families: readonly (readonly [prefix: string, provide: (member: string) => unknown])[];
  readonly handlers: readonly HandlerEntry[];
  readonly roles: RoleTable;
  /** Unset without the `rolesIn` and `permissionsIn` options. */
  readonly tenants: TenantLookup | undefined;
  readonly tenantField: string | undefined;
  readonly memo: CallerMemo;
  readonly timeout: number;
  readonly flood: FloodFilter;
}

/** A family can make up new names for ever, so that no name repeats. */
const MAX_FAMILY_DEPTH = 100;

/** The rules of policies, by name or else by value, and then by the tenant that they are decided in. */
type CompiledRules = Map<unknown, Map<TenantSource | undefined, Rule>>;

/** Where the compiler is, on its way down from one reference. */
interface Walk {
  readonly boot: BootContext;
  readonly path: readonly string[];
  readonly tenant: TenantSource | undefined;
  readonly found: CompiledRules;
}

function put(rules: CompiledRules, key: unknown, tenant: TenantSource | undefined, rule: Rule) {
  rules.set(key, (rules.get(key) ?? new Map<TenantSource | undefined, Rule>()).set(tenant, rule));
}

/** Turns policies into rules, each once, and reports what is wrong with them. */
export class PolicyCompiler {
  private readonly names: Map<unknown, string>;
  /** A check's class is looked for near its endpoint, so each module has rules of its own. */
  private readonly byModule = new Map<Type | undefined, CompiledRules>();
  private readonly tenantSources = new TenantSources();
  /**
   * Two unnamed policies can look the same and decide differently. So each gets an id that holds in
   * this process only.
   */
  private readonly localIds = new WeakMap<Policy, string>();

  constructor(private readonly sources: PolicySources) {
    this.names = new Map([...sources.named].map(([name, policy]) => [policy, name]));
  }

  /** For the boot. A policy with a problem is not kept, so that it is reported at each place that uses it. */
  compile(ref: PolicyRef<never>, boot: BootContext): Rule {
    const found: CompiledRules = new Map();
    const { reportCount, home } = boot;
    const rule = this.ruleFor(ref, { boot, path: [], tenant: undefined, found });
    if (boot.reportCount > reportCount) return rule;

    const kept = this.byModule.get(home) ?? (new Map() as CompiledRules);
    this.byModule.set(home, kept);
    for (const [key, byTenant] of found)
      for (const [tenant, it] of byTenant) put(kept, key, tenant, it);
    return rule;
  }

  /** For a policy that is first seen while the app runs. There may be any number of those, so nothing is kept. */
  compileLate(ref: PolicyRef<never>, boot: BootContext): Rule {
    return this.ruleFor(ref, { boot, path: [], tenant: undefined, found: new Map() });
  }

  private ruleFor(ref: PolicyRef<never>, walk: Walk): Rule {
    const { boot, path, tenant, found } = walk;
    const name = typeof ref === 'string' ? ref : this.names.get(ref);
    const key = name ?? ref;
    const known =
      found.get(key)?.get(tenant) ?? this.byModule.get(boot.home)?.get(key)?.get(tenant);
    if (known) return known;

    if (name !== undefined && this.isCircular(name, path)) {
      boot.problem(
        'GATEHOUSE_POLICY_CYCLE',
        `uses policies that refer to each other: ${[...path, name].join(' → ')}.`,
        'Break the cycle.',
      );
      return BROKEN;
    }
    const policy = typeof ref === 'string' ? this.lookUp(ref) : ref;
    if (!(policy instanceof Policy)) return this.reportUnknown(ref, boot);
    const rule = this.ruleOf(policy, name, {
      ...walk,
      path: name === undefined ? path : [...path, name],
    });
    put(found, key, tenant, rule);
    return rule;
  }

  private isCircular(name: string, path: readonly string[]): boolean {
    const familyMembers = path.filter((it) => !this.sources.named.has(it));
    return path.includes(name) || familyMembers.length >= MAX_FAMILY_DEPTH;
  }

  private lookUp(name: string): unknown {
    const { named, families } = this.sources;
    const [prefix, provide] = families.find(([it]) => name.startsWith(it) && name !== it) ?? [];
    return named.get(name) ?? provide?.(name.slice(prefix!.length));
  }

  private reportUnknown(ref: unknown, boot: BootContext): Rule {
    const { named, families } = this.sources;
    const known =
      [...named.keys(), ...families.map(([prefix]) => `${prefix}*`)].join(', ') || 'none';
    if (typeof ref === 'string')
      boot.problem(
        'GATEHOUSE_UNKNOWN_POLICY',
        `asks for policy "${ref}".`,
        `Known policies: ${known}. Fix the name, or add it to AccessModule.forRoot({ policies }).`,
      );
    else
      boot.invalid(
        `${typeof ref} was given in place of a policy.`,
        'If it is imported, look for a circular import.',
      );
    return BROKEN;
  }

  private ruleOf(policy: Policy, name: string | undefined, walk: Walk): Rule {
    const { boot } = walk;
    const { handlers, roles, tenants: lookup, timeout, flood } = this.sources;
    const { guests } = policy.spec;
    const own = this.tenantOf(policy, boot);
    const ownTenant = own?.source;
    const tenant = ownTenant ?? walk.tenant;

    const label = (): string => name ?? description;
    const siteOf: SiteOf = (description) => ({ description, label, timeout, flood });
    const roleRule = (demand: RoleDemand) =>
      tenant
        ? tenantRoleRule(demand, tenant, lookup!, siteOf(demand.description))
        : globalRoleRule(demand, siteOf);
    const compileMember = (member: PolicyRef<never>) => this.ruleFor(member, { ...walk, tenant });
    const clauses = policy.spec.clauses.map((clause) =>
      compileClause(clause, { boot, handlers, roles, siteOf, roleRule, compileMember }),
    );

    const entry = own
      ? [...this.belongingOf(own, siteOf), roleRule(MEMBERSHIP)]
      : guests === 'no'
        ? [signedIn(siteOf)]
        : [];
    const body = every([...entry, ...clauses]);
    const phrase = (text: string) => {
      const records = own?.field && !own.source.resource ? `, with records by ${own.field}` : '';
      if (own)
        return `${text || MEMBERSHIP.description} in the tenant of ${own.source.description}${records}`;
      return guests === 'yes' ? (text ? `${text} (guests too)` : 'anyone') : text || 'signed in';
    };
    const isCached = policy.spec.cache !== undefined;
    const needsCaller = entry.length > 0;
    const shape = {
      kind: 'policy',
      name,
      body,
      clauses,
      needsCaller,
      phrase,
      tenant: own,
      isCached,
      cacheKey: policy.spec.cache?.key,
    } as const;
    const recordTenants = isCached ? [...listOf(own), ...policyTenantsOf(body)] : NONE;
    if (isCached && (tenant?.resource ?? recordTenants.find((it) => it.source.resource)))
      boot.invalid(
        'a policy has both cacheFor() and in({ resource }).',
        'Use rolesInCacheFor in its place.',
      );
    const description: string = describeShape(shape);
    const sharedId = name && `${name} ${describeShape({ ...shape, name: undefined })}`;
    const inheritsTenant = !ownTenant && body.tenants.some((it) => it === tenant);
    const evaluate = this.evaluatorOf(
      policy,
      body,
      { label: label(), sharedId, tenantFields: recordTenants.flatMap((it) => it.field ?? []) },
      inheritsTenant,
      boot,
    );
    return { description, shape, evaluate, scopes: body.scopes, tenants: body.tenants };
  }

  /** `sharedId` is the same on every instance of the app. Only a named policy has one. */
  private evaluatorOf(
    policy: Policy,
    body: Rule,
    {
      label,
      sharedId,
      tenantFields,
    }: { label: string; sharedId: string | undefined; tenantFields: string[] },
    inheritsTenant: boolean,
    boot: BootContext,
  ): Rule['evaluate'] {
    const { cache } = policy.spec;
    const remedy = boot.read(kind.path, policy.spec.remedy, 'remedy');
    const evaluate: Rule['evaluate'] =
      remedy === undefined
        ? (subject) => subject.decide(body)
        : (subject) =>
            andThen(subject.decide(body), (it) => it && { ...it, remedy: it.remedy ?? remedy });
    // With a tenant from further out beside one of its own, the names in a key would not say which is which.
    if (!cache || (inheritsTenant && body.tenants.length > 1)) return evaluate;

    if (!this.localIds.has(policy)) this.localIds.set(policy, randomUUID());
    this.sources.tenants?.expectCachedDecisions();
    return withCache(evaluate, {
      // The same policy means something else where its roles are a tenant's.
      id: (inheritsTenant ? 'within a tenant: ' : '') + (sharedId ?? this.localIds.get(policy)!),
      label: `the policy "${label}"`,
      ttl: boot.read(kind.duration(), cache.ttl, 'cacheFor'),
      key: cache.key,
      tenantFields,
      memo: this.sources.memo,
      tenants: body.tenants,
      lookup: this.sources.tenants,
    });
  }

  private belongingOf({ source, field }: PolicyTenant, siteOf: SiteOf): Rule[] {
    if (field === undefined) return [];
    // A guest is refused without a call to a function of the app's.
    const tenantOf = (subject: DecisionSubject) =>
      subject.principal &&
      (source.resource === undefined
        ? this.sources.tenants!.tenantOf(source, subject.question)
        : tenantFromRecord(field, subject));
    const rule = belongingRule(field, tenantOf, siteOf);
    // A record is in its own tenant, so only a query needs the condition.
    return [source.resource === undefined ? rule : { ...rule, evaluate: () => undefined }];
  }

  private tenantOf({ spec }: Policy, boot: BootContext): PolicyTenant | undefined {
    const { tenants: locations = [], guests } = spec;
    if (locations.length === 0) return undefined;
    if (locations.length > 1)
      boot.invalid(
        'a policy calls in() twice.',
        'Make a policy for each tenant, and join them with allOf().',
      );
    if (guests === 'yes')
      boot.invalid(
        'a policy has both in() and allowGuests(), but a guest has no role in a tenant.',
        'Make two policies, and join them with anyOf().',
      );
    if (!this.sources.tenants)
      boot.invalid(
        'a policy has in(), but nothing says which roles a caller has in a tenant.',
        'Add rolesIn to the options of AccessModule.',
      );
    const [location, options] = locations[0]!;
    const source = this.tenantSources.of(location, boot);
    const { field } = boot.read(tenantOptions, options);
    const chosen = source?.resource ?? field ?? this.sources.tenantField;
    const isExplicit = (source?.resource ?? field) !== undefined;
    return source && { source, field: chosen || undefined, isExplicit };
  }
}
