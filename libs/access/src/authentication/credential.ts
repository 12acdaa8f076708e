import {
  appended,
  IF_FROM_ENVIRONMENT,
  listOf,
  NONE,
  Slot,
  type ExchangeBase,
} from '../../../core/src/index.js';
import type { CredentialSource, SchemeContext } from '../contracts/scheme-context.js';
import { ABSENT, rejected, type SchemeResult } from '../contracts/scheme.js';
import {
  crossSiteRejection,
  hasBrowserCredential,
  isCrossSite,
  isRememberedByBrowsers,
  withoutBrowserCredentials,
} from './cross-site.js';

/** Node refuses a request whose headers pass 16 KiB in all. */
export const MAX_CREDENTIAL_LENGTH = 8192;

/** The credential that the scheme which ran last has read, for its `user` option. */
export const lastCredential = new Slot<string | undefined>();

type Values = (exchange: ExchangeBase) => readonly unknown[];

type Cookie = readonly [name: string, value: string];

/** The cookies whose names begin with `namePrefix`, in order. The `cookie` package would hide a repeated name. */
export function cookiesOf(
  exchange: Pick<ExchangeBase, 'header'>,
  namePrefix: string,
): readonly Cookie[] {
  const header = exchange.header('cookie');
  if (!header?.includes(namePrefix)) return NONE;
  const cookies: Cookie[] = [];
  for (let start = 0, end; start < header.length; start = end + 1) {
    end = header.indexOf(';', start);
    if (end === -1) end = header.length;
    const pair = header.slice(start, end);
    const equals = pair.indexOf('=');
    const name = equals === -1 ? undefined : withoutBlanks(pair, 0, equals);
    if (name?.startsWith(namePrefix))
      cookies.push([name, withoutBlanks(pair, equals + 1, pair.length)]);
  }
  return cookies;
}

/** Takes off spaces and tabs alone. With `trim`, a name that begins with other white space could pass for a `__Host-` name. */
function withoutBlanks(text: string, start: number, end: number): string {
  while (start < end && (text[start] === ' ' || text[start] === '\t')) start++;
  while (start < end && (text[end - 1] === ' ' || text[end - 1] === '\t')) end--;
  return text.slice(start, end);
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function headerValues(name: string, prefix: string | undefined): Values {
  if (!prefix) return (exchange) => exchange.credentials(name);
  const start = prefix.trimEnd().toLowerCase();
  const isWord = /\w$/.test(start);
  const usual = prefix.trimEnd() + (isWord ? ' ' : '');
  const strip = (line: string): string | undefined => {
    if (line.startsWith(usual) && line[usual.length] !== ' ') return line.slice(usual.length);
    if (line.slice(0, start.length).toLowerCase() !== start) return undefined;
    // "Bearerx" is the name of another scheme, and not "Bearer" with a value.
    if (isWord && line.length > start.length && line[start.length] !== ' ') return undefined;
    return line.slice(start.length).trimStart();
  };
  return (exchange) => {
    const lines = exchange.credentials(name);
    // Several lines are refused whatever they hold, since a proxy may have read another one.
    if (lines.length !== 1) return lines;
    const value = strip(lines[0]!);
    return value === undefined ? NONE : [value];
  };
}

function valuesOf(source: CredentialSource, context: Pick<SchemeContext, 'problem'>): Values {
  if (typeof source === 'function')
    return (exchange) => listOf(source(exchange.connectRequest() as never) ?? undefined);

  const name =
    'header' in source ? source.header : 'cookie' in source ? source.cookie : source.query;
  if (name === undefined)
    context.problem(
      'it does not say where its credential is sent.',
      `Name a header, cookie or query. ${IF_FROM_ENVIRONMENT}`,
    );
  if ('header' in source) return headerValues(String(name).toLowerCase(), source.prefix);
  if ('query' in source)
    return ({ query }) => (Object.hasOwn(query, name) ? listOf(query[name]) : NONE);
  return (exchange) =>
    cookiesOf(exchange, name)
      .filter(([key]) => key === name)
      .map(([, value]) => decoded(value))
      // Front ends sign out by emptying their cookie.
      .filter(Boolean);
}

export function credentialReader(
  sources: readonly CredentialSource[],
  context: Pick<SchemeContext, 'problem'>,
  options: { trustedOrigins: ReadonlySet<string>; maxLength?: number },
): (exchange: ExchangeBase) => string | SchemeResult {
  const { trustedOrigins, maxLength = MAX_CREDENTIAL_LENGTH } = options;
  const readers = sources.map((source) => ({ source, values: valuesOf(source, context) }));

  return (exchange) => {
    let value: unknown;
    let found: readonly CredentialSource[] = NONE;
    for (const reader of readers) {
      const values = reader.values(exchange);
      if (values.length === 0) continue;
      // A front end may send one token in two places, such as a header and a cookie.
      const isAnother = values.length > 1 || (found.length > 0 && values[0] !== value);
      if (isAnother) return rejected('more than one credential was sent', 400);
      value = values[0];
      found = appended(found, reader.source);
    }
    if (found.length === 0) return ABSENT;
    if (typeof value !== 'string' || value === '')
      return rejected('the credential is empty or malformed');
    if (value.length > maxLength)
      return rejected(`the credential is longer than ${maxLength} characters`);

    if (isCrossSite(exchange, trustedOrigins) && areSentByBrowser(found, exchange, value))
      return crossSiteRejection(exchange);
    // A shared cache would not take the URL for a credential (RFC 6750, section 2.3).
    if (found.some(isInQuery)) {
      exchange.setHeader('cache-control', 'private');
      exchange.keepPrivate();
    }
    exchange.dependencies.noteSecret(value);
    return lastCredential.set(exchange, value);
  };
}

const isInQuery = (source: CredentialSource) => typeof source !== 'function' && 'query' in source;

function areSentByBrowser(
  sources: readonly CredentialSource[],
  exchange: ExchangeBase,
  value: string,
): boolean {
  return sources.every((source) => isSentByBrowser(source, exchange, value));
}

/** Whether a browser could have added the credential by itself, with no script that knows it. */
function isSentByBrowser(source: CredentialSource, exchange: ExchangeBase, value: string): boolean {
  if (typeof source !== 'function') {
    if (!('header' in source)) return 'cookie' in source;
    const name = source.header.toLowerCase();
    return (
      name === 'cookie' ||
      (name === 'authorization' && isRememberedByBrowsers(exchange.header(name)))
    );
  }
  if (cookiesOf(exchange, '').some(([, cookie]) => decoded(cookie).includes(value))) return true;
  return (
    hasBrowserCredential(exchange) &&
    source(withoutBrowserCredentials(exchange.connectRequest()) as never) !== value
  );
}
