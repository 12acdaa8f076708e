import {
  andThen,
  orUndefined,
  type Awaitable,
  type ExchangeBase,
} from '../../../core/src/index.js';
import type { CookieJar, SentCookies } from './cookie-jar.js';
import type { OpenedRenewal, OpenedTicket, Renewal, Tickets } from './tickets.js';

/** A session cookie that has been opened. Its session may have ended. */
export interface FoundCookie {
  readonly value: string;
  readonly opened: OpenedTicket;
  readonly renewal: OpenedRenewal | undefined;
}

const MAIN = '';
/** Says that the browser has left a session of the first release, whose cookie a slow response may set again. */
const LEFT_OLD = '~left';
/** Takes the place of the session cookie while that can happen. */
const NEXT = '~next';
const OWN_SUFFIX = /^(?:(?:~next)?(?:~[12])?|~r[\w-]{8})$/;
const MAX_EXPIRED = 12;
const SLOWEST_RESPONSE = 3_600_000;

const renewalSuffixOf = (hash: string) => `~r${hash.slice(0, 8)}`;
const secondsUntil = (time: number) => Math.ceil((time - Date.now()) / 1000);

export const isFromFirstRelease = ({ opened }: FoundCookie) =>
  opened.ticket.persistent === undefined;

/**
 * Decides which cookies a response sets. Responses reach a browser in any order, so only signing in and out
 * writes the session cookie. A renewal goes into a second cookie, which is named after the first.
 */
export class SessionCookies {
  constructor(
    private readonly jar: CookieJar,
    private readonly tickets: Tickets,
    private readonly idle: number,
  ) {}

  hasSession(sent: SentCookies): boolean {
    return sent.has(MAIN) || sent.has(NEXT);
  }

  /** Gives `undefined` if there are too many cookies to try. */
  open(sent: SentCookies): Awaitable<FoundCookie[] | undefined> {
    const [main, next] = [this.jar.valuesAt(sent, MAIN), this.jar.valuesAt(sent, NEXT)];
    if (!main || !next) return undefined;
    const values = next.length === 0 ? main : [...main, ...next];
    const counts = (it: FoundCookie | undefined): it is FoundCookie =>
      it !== undefined && !(sent.has(LEFT_OLD) && isFromFirstRelease(it));
    if (values.length === 1)
      return andThen(this.openOne(sent, values[0]!), (it) => (counts(it) ? [it] : []));
    return Promise.all(values.map(async (value) => this.openOne(sent, value))).then((all) =>
      all.filter(counts),
    );
  }

  /** Puts `value` in the place of the browser's sessions. Without `endsAt`, it ends when the browser closes. */
  begin(
    exchange: ExchangeBase,
    sent: SentCookies,
    found: FoundCookie[],
    value: string,
    endsAt?: number,
  ): void {
    if (this.hasSession(sent)) this.expireStrays(exchange, sent);
    const place = this.leaveOld(exchange, sent, found) ? NEXT : MAIN;
    const written = this.jar.writeValue(exchange, place, value, endsAt && secondsUntil(endsAt));
    this.expireAll(exchange, [...sent.keys()], written);
  }

  end(exchange: ExchangeBase, sent: SentCookies, found: FoundCookie[]): void {
    this.expireStrays(exchange, sent);
    this.leaveOld(exchange, sent, found);
    // This very request may have renewed the session.
    const renewals = found.map(({ opened }) => renewalSuffixOf(opened.hash));
    this.expireAll(exchange, [MAIN, ...renewals, ...sent.keys()], []);
  }

  async renew(
    exchange: ExchangeBase,
    sent: SentCookies,
    cookie: FoundCookie,
    endsAt?: number,
  ): Promise<void> {
    const { hash, oldKey } = cookie.opened;
    const renewal: Renewal = { hash, renewedAt: Date.now(), key: oldKey };
    const sealed = await this.tickets.sealRenewal(renewal);
    const maxAge = endsAt && secondsUntil(endsAt);
    const suffix = renewalSuffixOf(hash);
    // The browser would drop this cookie after the idle time, so it is sent once more with a longer life.
    if (isFromFirstRelease(cookie) && !cookie.renewal && this.fits(cookie.value))
      this.jar.writeValue(exchange, MAIN, cookie.value, maxAge);
    this.jar.write(exchange, suffix, sealed, maxAge);
    this.expireAll(
      exchange,
      [...sent.keys()].filter((it) => it.startsWith('~r')),
      [suffix],
    );
  }

  expireStrays(exchange: ExchangeBase, sent: SentCookies): void {
    for (const place of [MAIN, NEXT])
      if (sent.has(place)) this.jar.expireInOtherScopes(exchange, place);
  }

  private fits(value: string): boolean {
    return orUndefined(() => this.jar.partsFor(value)) !== undefined;
  }

  private leaveOld(exchange: ExchangeBase, sent: SentCookies, found: FoundCookie[]): boolean {
    // A cookie whose secret has been dropped may be an old one too.
    const mayBeOld = found.some(isFromFirstRelease) || (found.length === 0 && sent.has(MAIN));
    if (!mayBeOld) return sent.has(LEFT_OLD);
    this.jar.write(exchange, LEFT_OLD, 'v1', Math.ceil((this.idle + SLOWEST_RESPONSE) / 1000));
    return true;
  }

  private expireAll(exchange: ExchangeBase, suffixes: string[], kept: string[]): void {
    const ended = [...new Set(suffixes)].filter((it) => OWN_SUFFIX.test(it) && !kept.includes(it));
    // The session cookies come first, since only so many are ended.
    ended.sort((a, b) => a.length - b.length);
    for (const suffix of ended.slice(0, MAX_EXPIRED)) this.jar.expire(exchange, suffix);
  }

  private openOne(sent: SentCookies, value: string): Awaitable<FoundCookie | undefined> {
    const renewalFor = (hash: string) => this.renewalFor(sent, hash);
    return andThen(
      this.tickets.open(value, renewalFor),
      (opened) =>
        opened && andThen(renewalFor(opened.hash), (renewal) => ({ value, opened, renewal })),
    );
  }

  private renewalFor(sent: SentCookies, hash: string): Awaitable<OpenedRenewal | undefined> {
    if (sent.size < 2) return undefined;
    // Of two with one name, the browser sends the newer last.
    const value = sent.get(renewalSuffixOf(hash))?.at(-1);
    if (value === undefined) return undefined;
    return andThen(this.tickets.openRenewal(value), (it) =>
      it?.renewal.hash === hash ? it : undefined,
    );
  }
}
