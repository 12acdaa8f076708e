import { isRecord, orUndefined, type NamedTenant } from '../../../../core/src/index.js';
import { tenantOfRecord } from '../records/record-tenant.js';
import type { CallerMemo, Result } from './caller-memo.js';
import { ItemSubject } from '../lists/item-subject.js';
import type { TenantLookup } from '../tenants/tenant-roles.js';
import type { TenantSource } from '../tenants/tenant-source.js';
import type { Failure } from '../../contracts/decision.js';
import type { Rule } from '../rule.js';
import { DecisionSubject } from '../subject.js';

/**
 * A key made of all of the resource's fields. Throws if two different resources could get the same
 * key.
 */
function defaultKey(resource: unknown): string {
  function whole(this: Record<string, unknown>, key: string, converted: unknown): unknown {
    // The result of toJSON() is not used, since it may leave out the very field that a check reads.
    const value = this[key] instanceof Date ? converted : this[key];
    if (typeof value === 'bigint') return `${value}n`;
    if (ArrayBuffer.isView(value)) return converted;
    if (typeof value === 'function') throw new TypeError('JSON leaves out functions');
    if (
      !isRecord(value) ||
      [Object.prototype, null].includes(Object.getPrototypeOf(value) as object)
    )
      return value;
    // JSON does not show the private fields of an instance, nor what a Map holds.
    if (value.id === undefined) throw new TypeError('An instance needs an id');
    return [value.constructor.name, value.id, { ...value }];
  }
  return JSON.stringify([resource], whole);
}

type Evaluate = Rule['evaluate'];

export interface CacheSettings {
  readonly id: string;
  /** What the log calls the policy. */
  readonly label: string;
  readonly ttl: number;
  readonly key: ((resource: never) => string) | undefined;
  /** The fields in which a record names its tenant. Two tenants may have records with one `key`. */
  readonly tenantFields: readonly string[];
  readonly memo: CallerMemo;
  readonly tenants: readonly TenantSource[];
  readonly lookup: TenantLookup | undefined;
}

/** Keeps the decisions of `evaluate`, for each caller, resource and tenant. */
export function withCache(evaluate: Evaluate, settings: CacheSettings): Evaluate {
  const { id, label, ttl, memo, lookup } = settings;

  /** A list would fill the store with its items, so it keeps only a decision that holds for all of them. */
  function nameFor(subject: DecisionSubject): string[] | undefined {
    if (subject instanceof ItemSubject) return subject.isFirst ? ['list decision', id] : undefined;
    const key: unknown = orUndefined(() => (settings.key ?? defaultKey)(subject.resource as never));
    const { resource } = subject;
    const tenants =
      resource === undefined
        ? []
        : orUndefined(() => settings.tenantFields.map((it) => tenantOfRecord(resource, it) ?? ''));
    return typeof key === 'string' && tenants ? ['decision', id, key, ...tenants] : undefined;
  }

  /** The policy's own tenants are told apart by their order, and the request's other ones by where they are named. */
  function keyPartsOf(tenants: readonly NamedTenant[]): unknown[] {
    const ownCount = settings.tenants.length;
    const others = tenants.slice(ownCount).map(({ place, name }) => [place.description, name]);
    return [...tenants.slice(0, ownCount).map(({ name }) => name), ...others];
  }

  async function remember(subject: DecisionSubject, name: readonly string[]) {
    const tenants = lookup ? await lookup.allTenantsOf(subject, settings.tenants) : [];
    if (!tenants) return evaluate(subject);

    const compute = async (): Promise<Result<Failure | true>> => {
      const own = subject.branch(true);
      const failure = await evaluate(own);
      subject.readResource ||= own.readResource;
      return {
        value: failure ?? true,
        dependencies: own.dependencies,
        isForThisCall: own.readResource || failure?.thrown !== undefined,
        isTemporary: failure?.errored,
      };
    };
    const { value, dependencies, isReused } = await memo.remember({
      label,
      name: JSON.stringify([...name, ...keyPartsOf(tenants)]),
      principal: subject.principal!,
      tenants,
      ttl,
      onlyReads: subject.question.isTrial,
      compute,
    });
    subject.dependencies.include(dependencies);
    // The roles that it rested on are no longer known, so a cached response cannot have them checked again.
    if (isReused && tenants.length > 0) subject.dependencies.noteExpiry(Date.now() + ttl);
    if (value === true) return undefined;
    return Array.isArray(value?.reasons) ? value : evaluate(subject);
  }

  return (subject) => {
    const name = subject.principal && nameFor(subject);
    return name ? remember(subject, name) : evaluate(subject);
  };
}
