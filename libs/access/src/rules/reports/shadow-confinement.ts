// A shadow at an endpoint's door may name other tenants than the policy in force, which changes the records that it may load.
import { NONE } from '../../../../core/src/index.js';
import type { SiteOf } from '../clauses.js';
import { every } from '../combine.js';
import { belongingRule, confinementsOfResource } from '../records/record-tenant.js';
import type { Rule } from '../rule.js';
import { nextOf, shadowRule } from '../shadow-rule.js';
import type { TenantRoles } from '../tenants/tenant-roles.js';

/**
 * A rule that stands for "the record belongs to the tenants of the call", with its own shadow. It is unset if the shadows of the
 * `earlier` steps change nothing about that. `own` is the policy of the resource.
 */
export function shadowOfConfinement(
  own: Rule | undefined,
  earlier: readonly (Rule | undefined)[],
  tenantRoles: TenantRoles,
  siteOf: SiteOf,
): Rule | undefined {
  const next = earlier.map((it) => it && nextOf(it));
  if (next.every((it, index) => it === earlier[index])) return undefined;

  const ruleFor = (steps: typeof earlier): Rule => {
    const all = confinementsOfResource(own, steps).filter(
      ({ source }) => source.resource === undefined,
    );
    const rules = all.map(({ source, field }) =>
      belongingRule(field, ({ question }) => tenantRoles.tenantOf(source, question), siteOf),
    );
    const texts = all.map(({ source, field }) => `${field} = the tenant of ${source.description}`);
    return {
      ...every(rules),
      description: [...new Set(texts)].join(' and ') || 'a record of any tenant',
      tenants: all.length > 0 ? [...new Set(all.map(({ source }) => source))] : NONE,
    };
  };
  const [current, shadow] = [ruleFor(earlier), ruleFor(next)];
  return current.description === shadow.description ? undefined : shadowRule(current, shadow);
}
