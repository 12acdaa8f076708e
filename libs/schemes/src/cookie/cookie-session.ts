import { randomUUID } from 'node:crypto';
import { Logger } from '@nestjs/common';
import {
  ABSENT,
  builtInScheme,
  crossSiteRejection,
  expired,
  formatChallenge,
  isCrossSite,
  linkOfActor,
  originsOf,
  rejected,
  SchemeFactory,
  stepUpParametersOf,
  withReturnUrl,
  type BuiltInContext,
  type Refusal,
  type Scheme,
  type SchemeResult,
  type SessionProperties,
  type SignInOptions,
} from '../../../access/src/index.js';
import {
  andThen,
  digest,
  NONE,
  toIdentity,
  toMilliseconds,
  type Awaitable,
  type Duration,
  type Exchange,
  type ExchangeBase,
  type Identity,
} from '../../../core/src/index.js';
import { failFast, sessionRisksOf, type Store } from '../../../store/src/index.js';
import { throwUnavailable } from '../shared/unavailable.js';
import { validated } from '../shared/validate.js';
import { keepOutOfHistory } from './browser-history.js';
import type { Contents } from './contents.js';
import { CookieJar, type SentCookies } from './cookie-jar.js';
import { sessionOptions, type CookieSessionOptions, type SessionSettings } from './options.js';
import {
  keptTokensIn,
  noteProviderLinks,
  providerLinksOf,
  TokenHandover,
  type ProviderLinks,
} from './provider-links.js';
import { Sealer } from './sealer.js';
import { isFromFirstRelease, SessionCookies, type FoundCookie } from './session-cookies.js';
import { SessionEnds } from './session-ends.js';
import { SessionRegistry, type SessionRecord } from './session-registry.js';
import { Tickets, type Ticket } from './tickets.js';

/** A session that has not ended. */
interface Session extends FoundCookie {
  readonly contents: Contents;
  readonly renewedAt: number;
  /** Set if it is listed in a store. */
  readonly linked: ProviderLinks | undefined;
}

type Rejection = SchemeResult & { kind: 'rejected' };

/** A session, or the reason why a cookie has none. */
type Checked = Session | Rejection;

const isSession = (checked: Checked): checked is Session => !('kind' in checked);

class CookieSession implements Scheme {
  readonly cannotBeGuessed = true;
  readonly reportsEndedSessions = true;
  readonly canStepUp = true;
  readonly storage: Scheme['storage'];
  readonly openApi: Record<string, unknown>;
  readonly cookie: Scheme['cookie'];
  readonly listSessions: Scheme['listSessions'];
  readonly revokeSessions: Scheme['revokeSessions'];
  readonly revokeLinked: Scheme['revokeLinked'];
  private readonly logger = new Logger('Access');
  private readonly jar: CookieJar;
  private readonly tickets: Tickets;
  private readonly cookies: SessionCookies;
  private readonly registry: SessionRegistry | undefined;
  private readonly origins: ReadonlySet<string>;
  private readonly idle: number;
  private readonly absolute: number;
  private readonly validate;
  private readonly ends: SessionEnds;
  private readonly handover = new TokenHandover();
  private hasWarnedOfLifetime = false;
  private hasWarnedOfLinks = false;

  constructor(
    private readonly options: SessionSettings,
    private readonly context: BuiltInContext,
  ) {
    const { boot, name } = context;
    const { store, maxSessions = 100 } = options;
    if (options.maxSessions !== undefined && !store)
      context.problem('maxSessions needs a store.', 'Give it one.');

    this.jar = new CookieJar(name, options.cookie);
    context.claim(`the cookie ${this.jar.name}`);
    context.setsCookies();
    this.cookie = this.jar.attributes;
    this.origins = originsOf(options, context);
    this.idle = options.idleTimeout ?? toMilliseconds('8h');
    this.absolute = options.absoluteTimeout ?? toMilliseconds('14d');
    this.tickets = new Tickets(new Sealer(options.secrets, `nest-gatehouse session v1 ${name}`));
    this.cookies = new SessionCookies(this.jar, this.tickets, this.idle);
    this.validate = options.validate && boot.hook(options.validate, 'validate');
    this.openApi = { type: 'apiKey', in: 'cookie', name: this.jar.name };

    const registry = (this.registry =
      store && new SessionRegistry(failFast(store), name, maxSessions));
    this.storage = store && { store: failFast(store), lifetime: this.absolute };
    this.listSessions = registry && ((userId, issuer) => registry.list(userId, issuer));
    const ends = (this.ends = new SessionEnds(context));
    this.revokeSessions =
      registry &&
      (async (userId, only, issuer) => {
        for (const { id: sessionId, actor } of await registry.remove(userId, only, issuer))
          ends.report({ userId, sessionId, actor, cause: 'revoked' });
      });
    this.revokeLinked =
      registry &&
      ((link, exchange, cause) =>
        registry.removeLinked(link, (ended) => ends.report(ended, exchange), cause));
    // The boot does not wait for the server.
    if (store) void this.warnOfServer(store);
  }

  authenticate(exchange: ExchangeBase): Awaitable<SchemeResult> {
    const sent = this.jar.read(exchange);
    if (!this.cookies.hasSession(sent)) return ABSENT;
    if (isCrossSite(exchange, this.origins)) return crossSiteRejection(exchange);

    // A bad cookie gives 401 and not 400, so that it keeps nobody from the login page.
    const checked = andThen(this.cookies.open(sent), (found): Awaitable<Checked> => {
      if (found?.length === 0) return rejected('the cookie cannot be opened');
      return found?.length === 1
        ? this.check(exchange, found[0]!)
        : this.choose(exchange, sent, found);
    });
    return andThen(checked, (it) => (isSession(it) ? this.accept(exchange, sent, it) : it));
  }

  challenge(_exchange: Exchange, { status, authentication }: Refusal): string | undefined {
    const stepUp = authentication && stepUpParametersOf(authentication);
    return status === 403
      ? undefined
      : formatChallenge('Cookie', { realm: this.context.name, ...stepUp });
  }

  redirect(exchange: Exchange, refusal: Refusal): Awaitable<string | undefined> {
    const { status, result, authentication } = refusal;
    // A new sign-in is up to the scheme that has begun the session by a sign-in elsewhere, if one has.
    const via = authentication && result.kind === 'identified' && result.properties?.via;
    const beginner = via && this.context.allSchemes().get(via);
    return beginner ? beginner.redirect?.(exchange, refusal) : this.pageFor(exchange, status);
  }

  private pageFor(exchange: Exchange, status: number): string | undefined {
    const page = status === 403 ? this.options.accessDeniedPath : this.options.loginPath;
    // If the page itself is protected, sending the browser there again would never end.
    return page === undefined || page.split('?', 1)[0] === exchange.path
      ? undefined
      : withReturnUrl(page, exchange);
  }

  /** All that can fail comes before the first change that anyone could notice. */
  async signIn(
    exchange: ExchangeBase,
    identity: Identity,
    properties?: SessionProperties,
    { persistent = this.options.persistent, expiresIn, links, authentication }: SignInOptions = {},
  ): Promise<void> {
    const sent = this.jar.read(exchange);
    const found = (await this.cookies.open(sent)) ?? [];
    const replaced = found.map(({ opened }) => ({
      userId: opened.userId,
      id: opened.ticket.id,
      actor: opened.ticket.actor,
    }));
    const now = Date.now();
    const contents = {
      identity: toIdentity(identity),
      properties: properties ?? this.handover.propertiesFor(exchange, identity),
    };
    const { id, issuer, actor } = contents.identity;
    const ticket: Ticket = {
      id: randomUUID(),
      createdAt: now,
      renewedAt: now,
      persistent: persistent !== false,
      lifetime: this.lifetimeOf(expiresIn),
      replaces: replaced.length > 0 ? replaced.map((it) => it.id) : undefined,
      actor,
      authentication,
    };
    const { value, stored } = await this.tickets.seal(
      ticket,
      contents,
      this.registry !== undefined,
    );
    this.jar.partsFor(value);

    const before = providerLinksOf(exchange);
    const taken = [
      ...((!links && before?.links) || NONE),
      ...(actor ? [digest(linkOfActor(actor.id))] : NONE),
    ];
    const origin =
      taken.length > 0 ? { links: taken, checkedAt: before?.checkedAt ?? now } : undefined;
    if (origin && !this.registry) this.warnOfLostLinks(actor !== undefined);
    const allLinks = [...new Set([...(links?.map(digest) ?? NONE), ...taken])];
    const record = {
      id: ticket.id,
      createdAt: now,
      renewedAt: now,
      expiresAt: this.endOf(ticket, now),
      hasContents: stored && true,
      links: allLinks.length > 0 ? allLinks : undefined,
      actor,
      issuer: issuer === undefined ? undefined : digest(issuer),
    };
    await this.registry?.add(
      { userId: id, record, endsAt: this.lastEndOf(ticket), contents: stored, origin },
      replaced,
      (ended) => this.ends.report(ended, exchange),
    );
    this.cookies.begin(exchange, sent, found, value, this.cookieEndOf(ticket));
    for (const { id: sessionId, ...owner } of this.registry ? [] : replaced)
      this.ends.report({ ...owner, sessionId, cause: 'replaced' }, exchange);
  }

  async signOut(exchange: ExchangeBase): Promise<void> {
    const sent = this.jar.read(exchange);
    const found = (await this.cookies.open(sent)) ?? [];
    // Contents that are in the store go with the session.
    const begun = await Promise.all(found.map((it) => this.propertiesOf(it))).catch(
      throwUnavailable,
    );
    // If the store fails, the cookie stays, so that the user can try again.
    for (const { opened } of found) await this.registry?.remove(opened.userId, opened.ticket.id);
    this.cookies.end(exchange, sent, found);
    // Back would otherwise show those of this user's pages that the browser was allowed to store.
    if (this.cookies.hasSession(sent)) exchange.setHeader('clear-site-data', '"cache"');
    for (const { opened } of found) this.ends.noteReported(opened.ticket.id);
    for (const kept of begun.map(keptTokensIn))
      if (kept) await this.context.allSchemes().get(kept.tokensVia)?.afterSignOut?.(kept);
  }

  async endSession(exchange: ExchangeBase, cause: 'tokensEnded'): Promise<void> {
    for (const { opened } of (await this.cookies.open(this.jar.read(exchange))) ?? []) {
      const { userId, ticket } = opened;
      for (const { id: sessionId, actor } of (await this.registry?.remove(userId, ticket.id)) ?? [])
        this.ends.report({ userId, sessionId, actor, cause }, exchange);
    }
  }

  private async propertiesOf({
    opened,
    value,
  }: FoundCookie): Promise<SessionProperties | undefined> {
    if (opened.contents || !this.registry) return opened.contents?.properties;
    const { contents } = await this.registry.find(opened.userId, opened.ticket.id, true);
    return (await this.tickets.openStored(value, opened, contents))?.properties;
  }

  private warnOfLostLinks(hasActor: boolean): void {
    if (this.hasWarnedOfLinks) return;
    this.hasWarnedOfLinks = true;
    const flaw = hasActor
      ? "has an actor, but it cannot be ended with the actor's own sessions"
      : "was begun from an OpenID sign-in, but the provider's logout cannot end it";
    this.logger.warn(
      `A session of scheme "${this.context.name}" ${flaw}. Give the scheme a store.`,
    );
  }

  private lifetimeOf(expiresIn: Duration | undefined): number | undefined {
    if (expiresIn === undefined) return undefined;
    const lifetime = toMilliseconds(expiresIn);
    if (!(lifetime > 0)) throw new RangeError("expiresIn has to be a duration, such as '1h'");
    if (lifetime > this.absolute && !this.hasWarnedOfLifetime) {
      this.hasWarnedOfLifetime = true;
      this.logger.warn(
        `A sign-in with scheme "${this.context.name}" has an expiresIn beyond its absoluteTimeout, which ends the session first.`,
      );
    }
    return lifetime;
  }

  private lastEndOf({ createdAt, lifetime = Infinity }: Ticket): number {
    return createdAt + Math.min(lifetime, this.absolute);
  }

  private endOf(ticket: Ticket, renewedAt: number): number {
    return Math.min(renewedAt + this.idle, this.lastEndOf(ticket));
  }

  private cookieEndOf(ticket: Ticket): number | undefined {
    return (ticket.persistent ?? this.options.persistent) === false
      ? undefined
      : this.lastEndOf(ticket);
  }

  private check(exchange: Exchange, cookie: FoundCookie): Awaitable<Checked> {
    const { opened, renewal, value } = cookie;
    const { ticket, userId, contents: known } = opened;
    const renewedByCookie = Math.max(ticket.renewedAt, renewal?.renewal.renewedAt ?? 0);
    const checkedAt = Date.now();
    const hasExpired = (renewedAt: number) => Date.now() >= this.endOf(ticket, renewedAt);
    const expire = (reason: string) => {
      this.ends.report(
        { userId, sessionId: ticket.id, actor: ticket.actor, cause: 'expired' },
        exchange,
      );
      return expired(reason);
    };
    const conclude = (contents: Contents | undefined, record?: SessionRecord): Checked => {
      const renewedAt = Math.max(renewedByCookie, record?.renewedAt ?? 0);
      if (hasExpired(renewedAt)) return expire('the session has expired');
      if (!contents) return rejected('the store has lost the session');
      return {
        value,
        opened,
        renewal,
        contents,
        renewedAt,
        linked: record && { links: record.links ?? NONE, checkedAt },
      };
    };
    if (!this.registry || Date.now() >= this.lastEndOf(ticket)) return conclude(known);

    return this.registry.find(userId, ticket.id, !known).then(async ({ record, contents }) => {
      // The store keeps no trace of either. A session that is too young to have expired was ended.
      if (!record)
        return (hasExpired(renewedByCookie) ? expire : rejected)(
          'the session was ended, or has expired',
        );
      return conclude(known ?? (await this.tickets.openStored(value, opened, contents)), record);
    });
  }

  /** A browser has several cookies of one name after a change of `domain` or `path`, or if a sibling domain sets one. */
  private async choose(
    exchange: ExchangeBase,
    sent: SentCookies,
    found: FoundCookie[] | undefined,
  ): Promise<Checked> {
    const replaced = new Set(found?.flatMap(({ opened }) => opened.ticket.replaces ?? []));
    const current = found?.filter(({ opened }) => !replaced.has(opened.ticket.id)) ?? [];
    const checked = await Promise.all(current.map(async (cookie) => this.check(exchange, cookie)));
    const [newest, ...others] = checked
      .filter(isSession)
      .sort((a, b) => b.opened.ticket.createdAt - a.opened.ticket.createdAt);
    const mayBePlanted = !found || others.some((it) => it.opened.userId !== newest!.opened.userId);
    if (!mayBePlanted) return newest ?? checked[0] ?? rejected('the session was ended');
    this.cookies.expireStrays(exchange, sent);
    return rejected(
      "the browser sent several cookies of one name, which may be different users' sessions",
    );
  }

  private accept(
    exchange: ExchangeBase,
    sent: SentCookies,
    session: Session,
  ): Awaitable<SchemeResult> {
    const { identity, properties } = session.contents;
    const { ticket } = session.opened;
    if (session.linked) noteProviderLinks(exchange, session.linked);
    this.handover.note(exchange, session.contents);
    const { validate } = this;
    const found: SchemeResult = {
      kind: 'identified',
      identity,
      properties,
      authentication: ticket.authentication,
      expiresAt: this.endOf(ticket, session.renewedAt),
    };
    return andThen(
      validate
        ? validated(found, (it: Identity) => validate(exchange, it, exchange), 'session')
        : found,
      (result) => {
        if (result.kind !== 'identified' || !exchange.response) return result;
        keepOutOfHistory(exchange);
        return andThen(this.renewIfDue(exchange, sent, session), (renewedAt) =>
          renewedAt === session.renewedAt
            ? result
            : { ...result, expiresAt: this.endOf(ticket, renewedAt) },
        );
      },
    );
  }

  /** Gives the time of the last renewal. With a store, that is kept there and not in a cookie. */
  private renewIfDue(
    exchange: ExchangeBase,
    sent: SentCookies,
    session: Session,
  ): Awaitable<number> {
    const { opened, renewal, renewedAt } = session;
    const { ticket, userId } = opened;
    const now = Date.now();
    const canBeLonger = renewedAt + this.idle < this.lastEndOf(ticket);
    const isDue = canBeLonger && now - renewedAt >= this.idle / 2;
    const needsNewSecret = renewal
      ? renewal.hasOldSecret || renewal.renewal.key !== opened.oldKey
      : opened.oldKey !== undefined;
    const needsLongerCookie =
      isFromFirstRelease(session) && !renewal && now - ticket.renewedAt >= this.idle / 2;
    const setsCookie = needsNewSecret || needsLongerCookie || (isDue && !this.registry);
    if (!isDue && !setsCookie) return renewedAt;

    return (async () => {
      // A store that cannot be written refuses nobody, and the next request tries again.
      const isListed = await this.registry
        ?.renew(userId, ticket.id, now, this.endOf(ticket, now))
        .then(
          () => true,
          () => false,
        );
      if (isListed === false) return renewedAt;
      if (setsCookie) await this.cookies.renew(exchange, sent, session, this.cookieEndOf(ticket));
      return now;
    })();
  }

  private async warnOfServer(store: Store): Promise<void> {
    for (const risk of await sessionRisksOf(store))
      this.logger.warn(`The Redis server of scheme "${this.context.name}" ${risk}`);
  }
}

/**
 * A session in an encrypted cookie. `Access.signIn()` starts one.
 *
 * @example
 * cookieSession({ secrets: [process.env.SESSION_SECRET], loginPath: '/login' })
 */
export function cookieSession(options: CookieSessionOptions): SchemeFactory {
  return builtInScheme(
    sessionOptions,
    options,
    (settings, context) => new CookieSession(settings, context),
  );
}
