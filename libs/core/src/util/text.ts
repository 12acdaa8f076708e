import { hash } from 'node:crypto';

const NO_ITEMS: readonly never[] = [];
const HTTP_TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;

/** Makes text from a request fit for one log line. */
export function printable(text: string, maxLength = 300): string {
  const cut = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return cut.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, '?');
}

export function messageOf(error: unknown): string {
  return withoutUrlPasswords(error instanceof Error ? error.message : String(error));
}

/** The stack of an error and of its causes, without their other properties, which may be secret. */
export function traceOf(error: unknown, depth = 3): string {
  if (!(error instanceof Error))
    return typeof error === 'string' ? messageOf(error) : 'Not an Error';
  const cause = error.cause instanceof Error && depth > 0 ? traceOf(error.cause, depth - 1) : '';
  return `${withoutUrlPasswords(error.stack ?? error.message)}${cause && `\nCaused by: ${cause}`}`;
}

/** A SHA-256 hash, for text that is too long or too secret to appear in a key. */
export function digest(data: string | Buffer): string {
  return hash('sha256', data, 'base64url');
}

/** Whether `text` can be a header, cookie or scheme name (RFC 9110, section 5.6.2). */
export function isHttpToken(text: unknown): text is string {
  return typeof text === 'string' && HTTP_TOKEN.test(text);
}

export function listOf<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return [];
  return Array.isArray(value) ? (value as readonly T[]) : [value as T];
}

/** A list that has grown keeps spare room for 16 items. Use this for the lists that each endpoint keeps. */
export function compact<T>(list: readonly T[]): readonly T[] {
  return list.length === 0 ? NO_ITEMS : list.slice();
}

/** A new list with `item` at its end. Unlike `push` and a spread, it leaves no spare room in a list that a request keeps. */
export function appended<T>(list: readonly T[], item: T): readonly T[] {
  if (list.length === 0) return [item];
  return list.length === 1 ? [list[0]!, item] : [...list, item];
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The members of a comma-separated header, in lower case. */
export function headerItems(value: string | number | readonly string[] | undefined): string[] {
  return listOf(value)
    .join(',')
    .split(',')
    .map((item) => item.trim().toLowerCase())
    .filter(Boolean);
}

export function withLeadingSlash(path: string): string {
  return path.startsWith('/') ? path : `/${path}`;
}

/** Hides the `user:password@` of each URL in `text`. */
export function withoutUrlPasswords(text: string): string {
  return text.replace(/:\/\/[^\s/]{1,1024}@/g, '://[credential]@');
}

/** Some proxies, such as Azure's, put the caller's port into `X-Forwarded-For`. */
export function withoutPort(address: string | undefined): string | undefined {
  return address?.replace(/^(?:\[(.+)\](?::\d+)?|([\d.]+):\d+)$/, '$1$2');
}

/** Percent-encodes what a `Location` header cannot hold. */
export function encodeLocation(location: string): string {
  return location.replace(/[^!-~]+/g, (text) => encodeURI(Buffer.from(text).toString()));
}
