import type { Type } from '@nestjs/common';
import {
  attempt,
  Dependencies,
  fingerprintOf,
  isClass,
  isRecord,
  isRole,
  NONE,
  Slot,
  within,
  type Awaitable,
  type BootContext,
  type BoundHook,
  type ExchangeBase,
  type Principal,
  type Supplier,
} from '../../../../core/src/index.js';
import { isLastingRefusal } from '../../contracts/scheme.js';
import type { AccessSettings } from '../../contracts/settings.js';
import { isForOneRequest, type CallerMemo, type Result } from '../memo/caller-memo.js';
import type { DecisionSubject, Question } from '../subject.js';

/** What a caller has in one tenant. */
export interface Membership {
  readonly roles: readonly string[];
  /** Those that come without a role. They may be wildcards. */
  readonly permissions: readonly string[];
}

export const NO_MEMBERSHIP: Membership = { roles: NONE, permissions: NONE };

/** As one list, for a cache that only has to notice a change. */
export const namesIn = ({ roles, permissions }: Membership): readonly string[] =>
  permissions.length === 0 ? roles : [...roles, ...permissions.map((it) => `\0${it}`)];

/** The reverse of `namesIn`. */
export const membershipIn = (names: readonly string[]): Membership => ({
  roles: names.filter((it) => !it.startsWith('\0')),
  permissions: names.filter((it) => it.startsWith('\0')).map((it) => it.slice(1)),
});

export const isLimitedToOther = ({ limitTo }: Principal, tenant: string): boolean =>
  (limitTo?.tenant ?? tenant) !== tenant;

/** `rolesIn` or `permissionsIn`. */
interface Source {
  readonly part: keyof Membership;
  readonly ask: BoundHook<[Principal, string], unknown>;
  /** Set for a class. */
  readonly supplier: Supplier<unknown> | undefined;
}

type Known = Map<string, Promise<Result<Membership>>>;

const known = new Slot<Known>();

export const lookUpsOf = (question: Question) => (question.lookUps ??= new Map());

/** The resolvers of one GraphQL request share what has been looked up. Outside a request, one decision does. */
function knownFor(question: Question): Known {
  const { origin } = question;
  // The fields of a subscription's events may be resolved long after it began.
  const isOfEvent =
    origin?.parent !== undefined && origin.parent.endpoint.routes[0]?.method === 'SUBSCRIPTION';
  const holder = origin && !isOfEvent ? origin.shared : lookUpsOf(question);
  if (!holder) return known.get(origin!) ?? known.set(origin!, new Map());
  if (!holder.has(known)) holder.set(known, new Map());
  return holder.get(known) as Known;
}

/** Nest apps throw an `HttpException` for a tenant that does not exist. That is a refusal, and not a failure. */
export function unlessRefused<T>(work: () => Awaitable<T>): Awaitable<T | undefined> {
  return attempt<T, T | undefined>(
    work,
    (value) => value,
    (error) => {
      if (isLastingRefusal(error)) return undefined;
      throw error;
    },
  );
}

/** Runs the `rolesIn` and `permissionsIn` options, once for each request and tenant. */
export class Memberships {
  /** Only the testing kit sets this. It gives a membership to use in place of the options. */
  forTest: ((principal: Principal, tenant: string) => Membership | undefined) | undefined;
  /** The app has a policy with `cacheFor`. */
  hasCachedDecisions = false;
  private sources: readonly Source[] = NONE;
  private ttl: number | undefined;
  private timeout = 0;

  constructor(private readonly memo: CallerMemo) {}

  setUp(settings: AccessSettings, timeout: number, boot: BootContext): void {
    this.timeout = timeout;
    this.ttl = settings.rolesInCacheFor;
    this.sources = (['roles', 'permissions'] as const).flatMap((part) => {
      const option = `${part}In` as 'rolesIn';
      const hook = settings[option];
      if (!hook) return [];
      const supplier = isClass(hook) ? boot.supplier(hook as Type, [option]) : undefined;
      return { part, ask: boot.hook(hook, option), supplier };
    });
  }

  async of(tenant: string, subject: DecisionSubject): Promise<Membership> {
    if (isLimitedToOther(subject.principal!, tenant)) return NO_MEMBERSHIP;
    const { value, dependencies } = await this.lookUp(tenant, subject.question);
    const noted = subject.dependencies;
    noted.noteTenantRoles(tenant, namesIn(value));
    for (const what of ['outline', 'token'] as const)
      if (dependencies.hasRead(what)) noted.noteRead(what);
    if (isForOneRequest(dependencies)) noted.noteRead('rolesOfOneRequest');
    return value;
  }

  /** Has the options asked again, for a call that lasts longer than their answers should. */
  forgetIn(exchange: ExchangeBase): void {
    if (exchange.shared) exchange.shared.delete(known);
    else known.get(exchange)?.clear();
  }

  private lookUp(tenant: string, question: Question): Awaitable<Result<Membership>> {
    const forTest = this.forTest?.(question.principal!, tenant);
    if (forTest) return { value: forTest, dependencies: new Dependencies() };

    // With `runAs`, one request can have several callers.
    const caller = fingerprintOf(question.principal!);
    if (caller === undefined) return this.loadAll(tenant, question);
    const all = knownFor(question);
    const key = `${caller} ${tenant}`;
    if (!all.has(key)) all.set(key, this.loadAll(tenant, question));
    return all.get(key)!;
  }

  private async loadAll(tenant: string, question: Question): Promise<Result<Membership>> {
    const value = { ...NO_MEMBERSHIP };
    const dependencies = new Dependencies();
    await Promise.all(
      this.sources.map(async (source) => {
        const loaded = await this.load(source, tenant, question);
        value[source.part] = loaded.value;
        dependencies.include(loaded.dependencies);
      }),
    );
    return { value, dependencies };
  }

  private load(source: Source, tenant: string, question: Question): Promise<Result<string[]>> {
    const { ttl } = this;
    const { part, supplier } = source;
    const principal = question.principal!;
    // A request-scoped class may read its request, so its answer holds for that request alone.
    const isRequestScoped = supplier !== undefined && !supplier.instance;
    const mayBeCached = !isRequestScoped && (ttl !== undefined || this.hasCachedDecisions);

    const compute = async () => {
      const dependencies = new Dependencies();
      const ask = () => this.ask(source, question, tenant);
      if (mayBeCached)
        return { value: await question.context.watch(dependencies, principal, ask), dependencies };
      dependencies.noteRead('request');
      return { value: await ask(), dependencies };
    };
    if (ttl === undefined || !mayBeCached) return compute();
    const name = JSON.stringify([`${part} in`, tenant]);
    return this.memo.remember({
      label: `${part}In`,
      name,
      principal,
      ofTenant: tenant,
      ttl,
      onlyReads: question.isTrial,
      compute,
    });
  }

  private async ask(
    { part, ask }: Source,
    { origin, principal }: Question,
    tenant: string,
  ): Promise<string[]> {
    const names =
      (await within(
        this.timeout,
        unlessRefused(() => ask(origin, principal!, tenant)),
      )) ?? [];
    // A list of rows is a mistake in the app's code, while an empty item may come from a token.
    if (Array.isArray(names) && !names.some(isRecord))
      return names.filter((it) => isRole(it) && it !== '').map(String);
    throw new TypeError(`${part}In has to return a list of ${part}`);
  }
}
