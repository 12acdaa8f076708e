// Keeps the records of a decision within its tenant.
import {
  andThen,
  isRecord,
  NONE,
  orUndefined,
  toTenantName,
  type Awaitable,
  type NamedTenant,
} from '../../../../core/src/index.js';
import { PolicyMistake } from '../../contracts/tenant-errors.js';
import type { SiteOf } from '../clauses.js';
import { rulesWithin, type PolicyTenant, type Rule } from '../rule.js';
import { DecisionSubject } from '../subject.js';
import type { TenantSource } from '../tenants/tenant-source.js';
import { failureOf, tryCall, withSite } from '../try-call.js';
import { conditionOf } from './record-test.js';
import { valueIn } from './values.js';

/** The tenant that a record names. It is `undefined` if the field is `null`, and it throws if there is no such field. */
export function tenantOfRecord(resource: unknown, field: string): string | undefined {
  const value = isRecord(resource)
    ? (resource[field] ?? (field === 'id' ? resource._id : resource[field]))
    : undefined;
  if (value !== undefined) return value === null ? undefined : toTenantName(valueIn(value));
  throw new PolicyMistake(
    `The record has no field "${field}" to name its tenant. Load that field, or give the policy in(…, { field }) with another one or false`,
  );
}

/** A record has to name the tenant in `field`. Where `tenantOf` finds none, it is for the demand on roles to refuse. */
export function belongingRule(
  field: string,
  tenantOf: (subject: DecisionSubject) => Awaitable<string | undefined>,
  siteOf: SiteOf,
): Rule {
  const site = siteOf(`${field} = the tenant`);
  const belongs = (record: unknown, tenant: string | undefined) =>
    tenant === undefined || record === undefined || tenantOfRecord(record, field) === tenant;
  const withTenant = <T>(subject: DecisionSubject, use: (tenant: string | undefined) => T) =>
    tryCall(site, subject, () => andThen(tenantOf(subject), use));
  return {
    description: site.description,
    shape: {
      kind: 'judged',
      isAboutTenant: true,
      where: (subject) =>
        withTenant(
          subject,
          (tenant) =>
            tenant === undefined || conditionOf([{ field, operator: 'in', values: [tenant] }]),
        ),
      quickTestFor: (subject) =>
        andThen(
          withTenant(subject, (tenant) => withSite(site, subject, (item) => belongs(item, tenant))),
          (tried) => ('value' in tried ? tried.value : undefined),
        ),
    },
    scopes: NONE,
    tenants: NONE,
    evaluate(subject) {
      // A decision at the door is about no record.
      if (subject.resource === undefined) return undefined;
      return failureOf(site, subject, () =>
        andThen(tenantOf(subject), (tenant) =>
          belongs(subject.resource, tenant) ? undefined : 'the record belongs to another tenant',
        ),
      );
    },
  };
}

const tenantsByRule = new WeakMap<Rule, readonly PolicyTenant[]>();

/** The `in()` of each policy within a rule. */
export function policyTenantsOf(rule: Rule): readonly PolicyTenant[] {
  let tenants = tenantsByRule.get(rule);
  if (!tenants) {
    tenants = rulesWithin([rule]).flatMap(
      ({ shape }) => (shape.kind === 'policy' && shape.tenant) || [],
    );
    tenantsByRule.set(rule, tenants);
  }
  return tenants;
}

/** A tenant that a record has to name, and the field for that. */
export interface Confinement {
  readonly field: string;
  readonly name: string;
}

/** What the tenants of the call ask of the records that `rule` decides on. The rule's own `in()` can name another field. */
export function confinementsOfCall(
  rule: Rule | undefined,
  {
    origin,
    tenantOfCall,
  }: { origin?: { checkedTenants: readonly NamedTenant[] }; tenantOfCall?: string },
  tenantField: string | undefined,
): Confinement[] {
  const explicit = (rule ? policyTenantsOf(rule) : NONE).filter((it) => it.isExplicit);
  const ofCall = origin
    ? origin.checkedTenants
    : [{ place: undefined, name: tenantOfCall, recordField: tenantField }];
  const all = ofCall.flatMap(({ place, name, recordField }) => {
    // The tenant of `runAs` stands for every place, and one that was found in a record has none of its own.
    const isAnywhere = !place || (place as TenantSource).resource !== undefined;
    const own = explicit.find(
      ({ source }) => isAnywhere || source === place || source.resource !== undefined,
    );
    const field = own ? own.field : recordField;
    return name === undefined || field === undefined ? [] : { field, name };
  });
  return all.filter(
    (it, index) =>
      all.findIndex(({ field, name }) => field === it.field && name === it.name) === index,
  );
}

/** The tenants that a request has named to `rule`, each with the field that its policy has records name it in. */
export function withRecordFields(named: readonly NamedTenant[], rule: Rule): NamedTenant[] {
  return named.flatMap((tenant) => {
    const fields = policyTenantsOf(rule).flatMap(
      ({ source, field }) => (source === tenant.place && field) || [],
    );
    return fields.length === 0
      ? tenant
      : [...new Set(fields)].map((recordField) => ({ ...tenant, recordField }));
  });
}

/** The tenants that the policies with `in({ resource })` find in a record. */
export function tenantsNamedBy(resource: unknown, rule: Rule): readonly NamedTenant[] {
  if (resource === undefined) return NONE;
  return policyTenantsOf(rule).flatMap(({ source: place, field }) =>
    place.resource === undefined
      ? []
      : { place, name: orUndefined(() => tenantOfRecord(resource, field!)), recordField: field },
  );
}

/** What the tenants that the `earlier` steps of an endpoint check will ask of a resource, and which step checks each. */
export function confinementsOfResource(
  rule: Rule | undefined,
  earlier: readonly (Rule | undefined)[],
): { source: TenantSource; field: string; step: number }[] {
  return earlier.flatMap((own, step) => {
    if (!own) return [];
    const named = withRecordFields(
      own.tenants.map((place) => ({ place, name: '' })),
      own,
    );
    const ofRecord = policyTenantsOf(own)
      .filter(({ source }) => source.resource !== undefined)
      .map(({ source, field }) => ({ place: source, name: '', recordField: field }));
    return [...named, ...ofRecord].flatMap((tenant) =>
      confinementsOfCall(rule, { origin: { checkedTenants: [tenant] } }, undefined).map(
        ({ field }) => ({
          source: tenant.place as TenantSource,
          field,
          step,
        }),
      ),
    );
  });
}
