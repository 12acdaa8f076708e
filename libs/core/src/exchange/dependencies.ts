import type { Awaitable } from '../util/awaitable.js';

/** The things that the app's code is handed, and that are not in the key of every cache. */
const READS = {
  /** The principal's name, its identities, or its claims as a whole. */
  outline: 1,
  /** The value of a claim that differs for each token. */
  token: 2,
  /** The app's own user, or what the app has added to the principal. */
  user: 4,
  /** The exchange, or a request-scoped class. */
  request: 8,
  /** The request, through `RequestContext`. */
  context: 16,
  /** Tenant roles for which `rolesIn` has read one of the three above. */
  rolesOfOneRequest: 32,
} as const;

export type Read = keyof typeof READS;

/** Where a request names a tenant. Equal places are one object. */
export interface TenantPlace {
  readonly description: string;
  /** Set if the place is this parameter of the path or the host. */
  readonly param?: string;
}

export interface NamedTenant {
  readonly place: TenantPlace;
  /** `undefined` unless the request names exactly one tenant there. */
  readonly name: string | undefined;
  /** Of a tenant that has been checked: the field in which the records of the call have to name it. */
  readonly recordField?: string;
}

/** What `Access` has told the app's code. */
export interface DecisionAnswer {
  readonly isDenial: boolean;
  /** Equal answers have the same text. It is unset if the answer cannot be put into one, or came too late for a key. */
  readonly text: string | undefined;
}

/** One call that the app's code has made to `Access`. */
export interface NotedDecision {
  /** What the decision depended on. It is complete once `answer` has resolved. */
  readonly dependencies: Dependencies;
  /** It never rejects. */
  readonly answer: Promise<DecisionAnswer>;
}

/** Why a result must not be stored. */
export interface Obstacle {
  /** One word, for the `Cache-Status` header. */
  readonly kind: 'tenant' | 'decision';
  /** For the inspector. */
  readonly reason: string;
}

const MAX_TENANTS = 32;
const MAX_SECRETS = 16;
const MAX_DECISIONS = 10_000;

const NOTHING: readonly never[] = Object.freeze([]);
const NO_ROLES: ReadonlyMap<never, never> = new Map<never, never>();

/**
 * What a result has depended on: a response, a decision, or what `enrich` or `rolesIn` gave. Whoever hands something
 * to the app's code notes it here. A cache then puts it into its key, checks it again on a hit, or does not store.
 */
export class Dependencies {
  private reads = 0;
  private credentials: 'not looked for' | 'none' | 'sent' = 'not looked for';
  private lastSecret: string | undefined;
  private earlierSecrets: readonly string[] = NOTHING;
  private notedValues: readonly string[] = NOTHING;
  private notedTenants: readonly NamedTenant[] = NOTHING;
  private notedRoles: Map<string, readonly string[]> | undefined;
  private notedDecisions: readonly NotedDecision[] | undefined;
  private notedExpiry: number | undefined;
  private firstObstacle: Obstacle | undefined;
  private beforeDecision: (() => Awaitable<void>) | undefined;

  /** The schemes have looked at the request, so a credential would have changed the result. */
  noteSchemes(): void {
    if (this.credentials === 'not looked for') this.credentials = 'none';
  }

  /** A scheme has found a credential, good or bad. */
  noteCredential(): void {
    this.credentials = 'sent';
  }

  /** A scheme has read this text. It is kept out of the log, and it is not some other code's credential. */
  noteSecret(text: string | undefined): void {
    if (!text) return;
    if (this.lastSecret !== undefined) this.earlierSecrets = this.secrets.slice(1 - MAX_SECRETS);
    this.lastSecret = text;
  }

  noteRead(what: Read): void {
    this.reads |= READS[what];
  }

  /** The result depends on something that the request names outside its path. */
  varyBy(value: string): void {
    this.notedValues = [...this.notedValues, value];
  }

  noteTenant(tenant: NamedTenant): void {
    if (isAmong(this.notedTenants, tenant)) return;
    if (this.notedTenants.length >= MAX_TENANTS) return this.preventForTenants();
    this.notedTenants = [...this.notedTenants, tenant];
    if (tenant.place.param !== undefined) return;
    if (tenant.name !== undefined) this.varyBy(tenant.name);
    else this.preventCaching('tenant', 'a request did not name exactly one tenant');
  }

  /** The caller had these roles in the tenant. */
  noteTenantRoles(tenant: string, roles: readonly string[]): void {
    const all = (this.notedRoles ??= new Map());
    if (all.size < MAX_TENANTS || all.has(tenant)) all.set(tenant, roles);
    else this.preventForTenants();
  }

  /** The result rests on something that cannot be checked again, and that holds until this time at most. */
  noteExpiry(time: number): void {
    this.notedExpiry = Math.min(time, this.notedExpiry ?? time);
  }

  /** Call it as the decision begins, and let that wait for what this returns. */
  noteDecision(decision: NotedDecision): Awaitable<void> {
    const decisions = this.notedDecisions;
    if (!decisions) return;
    if (decisions.length >= MAX_DECISIONS)
      return this.preventCaching('decision', `it calls Access more than ${MAX_DECISIONS} times`);
    if (decisions === NOTHING) this.notedDecisions = [decision];
    else (decisions as NotedDecision[]).push(decision);
    return this.beforeDecision?.();
  }

  preventCaching(kind: Obstacle['kind'], reason: string): void {
    this.firstObstacle ??= { kind, reason };
  }

  /** Adds what a part of the work has depended on. The part's result stands for the decisions within it. */
  include(part: Dependencies): void {
    this.reads |= part.reads;
    this.firstObstacle ??= part.firstObstacle;
    if (part.notedExpiry !== undefined) this.noteExpiry(part.notedExpiry);
    for (const tenant of part.notedTenants) this.noteTenant(tenant);
    for (const [tenant, roles] of part.tenantRoles) this.noteTenantRoles(tenant, roles);
  }

  /** Single decisions are listed only after this call, so that other requests do not pay for them. */
  listDecisions(): void {
    this.notedDecisions ??= NOTHING;
  }

  /** The result is being recorded for a cache, which has `prepare` run ahead of each further decision. */
  beginRecording(prepare: () => Awaitable<void>): void {
    this.beforeDecision = prepare;
  }

  hasRead(...any: Read[]): boolean {
    return any.some((what) => (this.reads & READS[what]) !== 0);
  }

  /** Whether it has depended on a tenant that is not one of these. */
  hasTenantBeyond(known: readonly NamedTenant[]): boolean {
    return (
      this.notedTenants.some((tenant) => !isAmong(known, tenant)) ||
      [...this.tenantRoles.keys()].some((name) => !known.some((it) => it.name === name))
    );
  }

  get ranSchemes(): boolean {
    return this.credentials !== 'not looked for';
  }

  get hasCredential(): boolean {
    return this.credentials === 'sent';
  }

  /** In the order in which they were read. */
  get secrets(): readonly string[] {
    return this.lastSecret === undefined ? NOTHING : [...this.earlierSecrets, this.lastSecret];
  }

  get values(): readonly string[] {
    return this.notedValues;
  }

  get tenants(): readonly NamedTenant[] {
    return this.notedTenants;
  }

  /** Every tenant that it has depended on, also one that only a record names. */
  get tenantNames(): string[] {
    const named = this.notedTenants.flatMap((it) => it.name ?? []);
    return [...new Set([...named, ...this.tenantRoles.keys()])];
  }

  /** Whether `tenants` has room left, and so lacks none. */
  get hasAllTenants(): boolean {
    return this.notedTenants.length < MAX_TENANTS;
  }

  get tenantRoles(): ReadonlyMap<string, readonly string[]> {
    return this.notedRoles ?? NO_ROLES;
  }

  get expiry(): number | undefined {
    return this.notedExpiry;
  }

  get listsDecisions(): boolean {
    return this.notedDecisions !== undefined;
  }

  /** In the order in which they began. */
  get decisions(): readonly NotedDecision[] {
    return this.notedDecisions ?? NOTHING;
  }

  get isBeingRecorded(): boolean {
    return this.beforeDecision !== undefined;
  }

  get obstacle(): Obstacle | undefined {
    return this.firstObstacle;
  }

  private preventForTenants(): void {
    this.preventCaching('tenant', `it asks about more than ${MAX_TENANTS} tenants`);
  }
}

function isAmong(all: readonly NamedTenant[], { place, name }: NamedTenant): boolean {
  return all.some((it) => it.place === place && it.name === name);
}
