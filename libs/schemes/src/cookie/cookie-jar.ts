import { isIP } from 'node:net';
import { serialize, type SerializeOptions } from 'cookie';
import { appended, NONE, OptionError, type ExchangeBase } from '../../../core/src/index.js';
import { cookiesOf } from '../../../access/src/index.js';
import { SessionTooLargeError } from './contents.js';

export interface CookieAttributes {
  /** By default `gatehouse.` and the scheme's name, after `__Host-` or `__Secure-` where those apply. */
  name?: string;
  /** Browsers send secure cookies to `localhost` too, Safari excepted. @default true */
  secure?: boolean;
  /** When a browser sends the cookie with another site's request. @default 'lax' */
  sameSite?: 'lax' | 'strict' | 'none';
  /** The paths for which a browser sends the cookie. @default '/' */
  path?: string;
  /** Also sends the cookie to the subdomains of this domain. By default, only the host that set it gets it. */
  domain?: string;
  /** For an app in another site's iframe (CHIPS). Set `sameSite: 'none'` with it. */
  partitioned?: boolean;
}

/** The cookies of one scheme that came with a request, by what follows the scheme's cookie name. */
export type SentCookies = ReadonlyMap<string, readonly string[]>;

/** The largest cookie that every browser keeps, with its name and attributes (RFC 6265, section 6.1). */
const MAX_COOKIE_BYTES = 4096;
/** Three full cookies leave 4 KiB for the other headers, of the 16 KiB that Node accepts. */
const PARTS = ['', '~1', '~2'];
/** How many ways of joining repeated cookies are tried. */
const MAX_VALUES = 16;
const HEADER = /^v[1-3]\.[1-3]\./;
const NO_COOKIES: SentCookies = new Map();

/**
 * Reads and writes the cookies of one scheme, each of which is its name and a suffix. A long value takes up
 * to three of them. The first starts with the version and the number of parts, as in `v1.2.`.
 */
export class CookieJar {
  readonly name: string;
  readonly attributes: SerializeOptions & { secure: boolean; sameSite: string; path: string };
  private readonly room: number;

  constructor(scheme: string, options: CookieAttributes = {}) {
    const { secure = true, sameSite = 'lax', path = '/', domain, partitioned } = options;
    const isHostOnly = secure && path === '/' && domain === undefined;
    const { name = `${isHostOnly ? '__Host-' : secure ? '__Secure-' : ''}gatehouse.${scheme}` } =
      options;
    const needsSecure = /^__secure-/i.test(name) || sameSite === 'none' || partitioned;
    if ((/^__host-/i.test(name) && !isHostOnly) || (needsSecure && !secure))
      throw new OptionError(
        'browsers would drop its cookie: the name, sameSite or partitioned does not fit secure, path and domain.',
        "A __Secure- name, sameSite: 'none' and partitioned need secure. A __Host- name also needs the path / and no domain.",
      );

    this.name = name;
    this.attributes = { httpOnly: true, secure, sameSite, path, domain, partitioned };
    this.room =
      MAX_COOKIE_BYTES -
      serialize(`${name}~next~2`, '', { ...this.attributes, maxAge: 2 ** 31 }).length;
  }

  read(exchange: Pick<ExchangeBase, 'header'>): SentCookies {
    const cookies = cookiesOf(exchange, this.name);
    if (cookies.length === 0) return NO_COOKIES;
    const sent = new Map<string, readonly string[]>();
    for (const [name, value] of cookies) {
      const suffix = name.slice(this.name.length);
      const values = sent.get(suffix) ?? NONE;
      if (value !== '' && !values.includes(value)) sent.set(suffix, appended(values, value));
    }
    return sent;
  }

  /**
   * Each value that the cookies at `suffix` can be joined to, as the version, a dot and the rest. A browser
   * sends a name twice if it has it for two domains or paths. With too many to try, this gives `undefined`.
   */
  valuesAt(sent: SentCookies, suffix: string): readonly string[] | undefined {
    let values: readonly string[] = NONE;
    for (const first of sent.get(suffix) ?? NONE) {
      if (first.length > MAX_COOKIE_BYTES || !HEADER.test(first)) continue;
      const [version, count] = [first[1]!, Number(first[3])];
      let joined = [version + first.slice('v1.1'.length)];
      for (let part = 1; part < count; part++) {
        const rests = sent.get(suffix + PARTS[part]!) ?? NONE;
        if (joined.length * rests.length > MAX_VALUES) return undefined;
        joined = joined.flatMap((start) => rests.map((rest) => start + rest));
      }
      values = values.length === 0 ? joined : [...values, ...joined];
      if (values.length > MAX_VALUES) return undefined;
    }
    return values;
  }

  /** How many cookies `value` takes. Throws if that is too many. */
  partsFor(value: string): number {
    const count = Math.ceil(('v0.'.length + value.length) / this.room);
    if (count <= PARTS.length) return count;
    throw new SessionTooLargeError(
      'The identity does not fit in three cookies. Give cookieSession a store, or sign in with less and add the rest with enrich.',
    );
  }

  /** Gives the suffixes that it has written. Without `maxAge`, in seconds, they end when the browser closes. */
  writeValue(
    exchange: ExchangeBase,
    suffix: string,
    value: string,
    maxAge: number | undefined,
  ): string[] {
    const count = this.partsFor(value);
    const text = `v${value[0]}.${count}.${value.slice(2)}`;
    return PARTS.slice(0, count).map((part, index) => {
      this.write(
        exchange,
        suffix + part,
        text.slice(index * this.room, (index + 1) * this.room),
        maxAge,
      );
      return suffix + part;
    });
  }

  write(exchange: ExchangeBase, suffix: string, text: string, maxAge: number | undefined): void {
    this.send(exchange, serialize(this.name + suffix, text, { ...this.attributes, maxAge }));
  }

  expire(exchange: ExchangeBase, suffix: string): void {
    this.write(exchange, suffix, '', 0);
  }

  /** Ends the cookies of this name that were set with another domain or path, or with another `partitioned`. */
  expireInOtherScopes(exchange: ExchangeBase, suffix: string): void {
    const own = this.attributes;
    const scopes: SerializeOptions[] = own.secure ? [{ partitioned: !own.partitioned }] : [];
    if (!/^__host-/i.test(this.name)) {
      for (const domain of new Set([undefined, own.domain, ...domainsOf(exchange.authority)]))
        for (const path of new Set(['/', own.path, ...pathsOf(exchange.path)]))
          if (domain !== own.domain || path !== own.path) scopes.push({ domain, path });
    }
    for (const scope of scopes)
      this.send(exchange, serialize(this.name + suffix, '', { ...own, ...scope, maxAge: 0 }));
  }

  private send(exchange: ExchangeBase, line: string): void {
    exchange.setHeader('set-cookie', line);
    exchange.setHeader('cache-control', 'no-store');
    exchange.keepPrivate();
  }
}

/** Up to three of the domains whose cookies reach `host`, the widest first. */
function domainsOf(host = ''): string[] {
  const name = host.replace(/:\d+$/, '').toLowerCase();
  const isDomain =
    /^(?:[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?(?:\.|$)){2,10}(?<!\.)$/.test(name) && !isIP(name);
  const labels = isDomain ? name.split('.') : [];
  return [2, 3, 4]
    .filter((count) => count <= labels.length)
    .map((count) => labels.slice(-count).join('.'));
}

/** Up to two of the paths whose cookies reach `path`, the widest first. */
function pathsOf(path = ''): string[] {
  const [, first, second] = /^(\/[\w.~-]{1,40})(?:(\/[\w.~-]{1,40})?)(?:\/|$)/.exec(path) ?? [];
  return first ? [first, first + (second ?? '')] : [];
}
