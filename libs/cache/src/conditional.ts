import type { Exchange } from '../../core/src/index.js';

export interface Conditions {
  readonly ifNoneMatch: string | undefined;
  readonly ifModifiedSince: string | undefined;
}

export function conditionsOf(exchange: Exchange): Conditions | undefined {
  const [ifNoneMatch, ifModifiedSince] = [
    exchange.header('if-none-match'),
    exchange.header('if-modified-since'),
  ];
  return ifNoneMatch === undefined && ifModifiedSince === undefined
    ? undefined
    : { ifNoneMatch, ifModifiedSince };
}

const opaque = (tag: string) => tag.trim().replace(/^W\//, '');

/** RFC 9110, sections 13.1.2, 13.1.3 and 13.2: a weak comparison, and dates only without tags. */
export function isNotModified(
  { ifNoneMatch, ifModifiedSince }: Conditions,
  status: number,
  etag: unknown,
  lastModified: unknown,
): boolean {
  if (status >= 300) return false;
  if (ifNoneMatch === undefined)
    return (
      typeof lastModified === 'string' && Date.parse(lastModified) <= Date.parse(ifModifiedSince!)
    );
  if (ifNoneMatch.trim() === '*') return true;
  const tags: string[] = ifNoneMatch.match(/"[^"]*"|[^\s,"]+(?=\s*(?:,|$))/g) ?? [];
  return typeof etag === 'string' && tags.includes(opaque(etag));
}

/** What a 304 leaves out, since it has no body (RFC 9110, section 15.4.5). */
export const BODY_HEADERS = [
  'content-type',
  'content-length',
  'content-encoding',
  'content-language',
  'content-disposition',
];
