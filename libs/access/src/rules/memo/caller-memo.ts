import { Logger } from '@nestjs/common';
import {
  bindingFor,
  Dependencies,
  digest,
  fingerprintOf,
  fitsBinding,
  idsOf,
  listOf,
  namesAddedTo,
  NONE,
  noop,
  tagOfTenant,
  tokenFingerprintOf,
  watchPrincipal,
  type FloodFilter,
  type Forgotten,
  type NamedTenant,
  type Principal,
} from '../../../../core/src/index.js';
import { TaggedStore, type Store } from '../../../../store/src/index.js';
import { decodeValue, payloadOf, type CachedValue } from './cached-value.js';

/** One result that is slow to work out. */
export interface Work<T> {
  /** What the log calls it, such as `enrich`. */
  readonly label: string;
  /** Tells it from the caller's other results. */
  readonly name: string;
  readonly principal: Principal;
  /** The tenants that `name` has in it. */
  readonly tenants?: readonly NamedTenant[];
  /** The tenant that it is about, where that is not one that the request names. */
  readonly ofTenant?: string;
  readonly ttl: number;
  /** It may use what is stored, but its own result is neither stored nor shared. */
  readonly onlyReads?: boolean;
  compute(): Promise<Result<T>>;
}

export interface Result<T> {
  readonly value: T;
  readonly dependencies: Dependencies;
  /** It holds for this call alone, for a reason that `dependencies` does not show. */
  readonly isForThisCall?: boolean;
  /** It is an error, which those who are waiting get too, and which is not stored. */
  readonly isTemporary?: boolean;
  /** It was worked out for an earlier call. */
  readonly isReused?: boolean;
}

/** What came of one look-up: a result for the call that made it, and a value for the others that want the same. */
interface Found<T> {
  readonly computed?: Result<T>;
  readonly forOthers?: CachedValue;
}

const MAX_WARNINGS = 100;

/** Whether a result has depended on something that belongs to one request. */
export function isForOneRequest(
  dependencies: Dependencies,
  tenantsInKey: readonly NamedTenant[] = NONE,
): boolean {
  return (
    dependencies.hasRead('user', 'request', 'context', 'rolesOfOneRequest') ||
    dependencies.hasTenantBeyond(tenantsInKey) ||
    dependencies.obstacle !== undefined
  );
}

/** Reading what the app has added is noted, but finding that it is not there is not. So the names are in the key. */
function callerKeyOf(principal: Principal): string | undefined {
  const added = namesAddedTo(principal);
  const fingerprint = fingerprintOf(principal);
  return fingerprint && added.length > 0 ? fingerprint + JSON.stringify(added) : fingerprint;
}

/** Keeps cached decisions, and what `enrich` and `rolesIn` gave, for each caller. */
export class CallerMemo {
  readonly entries: TaggedStore<CachedValue>;
  private readonly running = new Map<string, Promise<Found<unknown>>>();
  private readonly warned = new Set<string>();
  private forgettings = 0;

  constructor(
    store: Store,
    flood: FloodFilter,
    private readonly version?: string,
  ) {
    this.entries = new TaggedStore(store, 'caller', decodeValue, flood);
  }

  /** While the store is down, it works the result out each time. */
  async remember<T>(work: Work<T>): Promise<Result<T>> {
    const caller = callerKeyOf(work.principal);
    if (!caller) return work.compute();
    // The tags have no version, so that `forget()` reaches every build.
    const build = this.version === undefined ? '' : JSON.stringify(this.version);
    const key = digest(`${build}${caller} ${work.name}`);

    let found = await this.find(key, work);
    const isForAnotherToken = () =>
      !found.computed && found.forOthers && !fitsBinding(work.principal, found.forOthers.binding);
    // The caller's first token has taken the usual key, so each further one has a key of its own.
    const token = isForAnotherToken() && tokenFingerprintOf(work.principal);
    if (token) found = await this.find(digest(`${key} ${token}`), work);

    if (found.computed) return found.computed;
    if (!found.forOthers || isForAnotherToken()) return work.compute();
    const { binding } = found.forOthers;
    const dependencies = new Dependencies();
    if (binding.outline) dependencies.noteRead('outline');
    if (binding.token) dependencies.noteRead('token');
    return { value: found.forOthers.open() as T, dependencies, isReused: true };
  }

  forget(target: Forgotten): Promise<void> {
    this.forgettings++;
    return this.entries.evict(['tenant' in target ? tagOfTenant(target.tenant) : target.callerId]);
  }

  /** Concurrent calls share one look-up. */
  private async find<T>(key: string, work: Work<T>): Promise<Found<T>> {
    if (work.onlyReads) return this.readThrough(key, work);
    // A request that comes after `forget()` must not share work that began before it.
    const runKey = `${this.forgettings} ${key}`;
    const other = this.running.get(runKey);
    // An error may be about the other request alone.
    if (other) return { forOthers: (await other.catch(noop))?.forOthers };

    const run = this.readThrough(key, work).finally(() => this.running.delete(runKey));
    this.running.set(runKey, run);
    return run;
  }

  private async readThrough<T>(key: string, work: Work<T>): Promise<Found<T>> {
    const { entries } = this;
    const tenants = [
      ...listOf(work.ofTenant),
      ...(work.tenants ?? NONE).flatMap((it) => it.name ?? []),
    ];
    let stamp: Buffer | undefined;
    let tenantStamp: Buffer | undefined;
    try {
      entries.expect(work.ttl);
      // The tenants' tags are apart from the caller's, since more tags at the start of an entry would make it another format.
      const [lookup, ofTenants] = await Promise.all([
        entries.read(key, entries.keysOf(idsOf(work.principal))),
        tenants.length > 0
          ? entries.readTags(entries.keysOf([...new Set(tenants)].map(tagOfTenant)))
          : undefined,
      ]);
      const { value } = lookup;
      if (value && (!value.tenantStamp || ofTenants?.fits(value.tenantStamp)))
        return { forOthers: value };
      [stamp, tenantStamp] = await Promise.all([
        entries.stamp(lookup),
        ofTenants && entries.stamp(ofTenants),
      ]);
    } catch {
      stamp = undefined;
    }

    const computed = await work.compute();
    if (work.onlyReads) return { computed };
    const { value, dependencies } = computed;
    if (computed.isForThisCall || isForOneRequest(dependencies, work.tenants)) {
      this.warnIfUnexpected(work, dependencies);
      return { computed };
    }
    // The value may hold the caller's claims, which are then read only now.
    const noteReads = watchPrincipal(work.principal, dependencies);
    const payload = computed.isTemporary ? undefined : payloadOf(value);
    noteReads();
    const binding = bindingFor(work.principal, dependencies);
    if (!binding) return { computed };
    if (computed.isTemporary) return { computed, forOthers: { binding, open: () => value } };

    if (!payload) {
      this.warn(work, 'it holds a function or an instance of a class, which would lose its type');
      return { computed };
    }
    const bytes = Buffer.from(
      JSON.stringify({ ...payload, ...binding, tenantStamp: tenantStamp?.toString('base64') }),
    );
    const format = binding.token || payload.serialized ? 2 : 1;
    if (stamp && work.ttl > 0)
      await entries.write(key, stamp, [bytes], work.ttl, format).catch(noop);
    return { computed, forOthers: decodeValue(bytes) };
  }

  /** These can happen deep inside a service, where whoever turned the cache on does not see them. */
  private warnIfUnexpected(work: Work<unknown>, dependencies: Dependencies): void {
    if (dependencies.hasRead('context'))
      this.warn(work, 'its code has read the request through RequestContext');
    else if (dependencies.hasTenantBeyond(work.tenants ?? NONE))
      this.warn(work, 'its code has asked Access about a tenant that is not in its key');
  }

  private warn({ label }: Work<unknown>, reason: string): void {
    const message = `A result of ${label} was not cached, because ${reason}.`;
    if (this.warned.has(message) || this.warned.size >= MAX_WARNINGS) return;
    this.warned.add(message);
    new Logger('Access').warn(message);
  }
}
