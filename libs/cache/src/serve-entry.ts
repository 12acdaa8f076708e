import { type HttpExchange } from '../../core/src/index.js';
import { BODY_HEADERS, conditionsOf, isNotModified } from './conditional.js';
import type { Entry, StoredHeader } from './entry.js';

const NO_BYTES = Buffer.alloc(0);

/** Answers with a stored response, or with 304. `cacheStatus` follows RFC 9211. */
export function serveEntry(
  exchange: HttpExchange,
  entry: Entry,
  age: number,
  cacheStatus: string,
): void {
  // Set now, as the handler would, so that middleware further out sees them and can change them.
  for (const [name, value] of entry.headers) exchange.setHeader(name, value);
  const headers: StoredHeader[] = [
    ['age', String(Math.floor(age / 1000))],
    ['cache-status', cacheStatus],
  ];
  if (entry.etag) headers.push(['etag', entry.etag]);

  const conditions = conditionsOf(exchange);
  const lastModified =
    conditions && exchange.platform.getHeaders(exchange.response)['last-modified'];
  if (conditions && isNotModified(conditions, entry.status, entry.etag, lastModified)) {
    for (const name of BODY_HEADERS) exchange.platform.removeHeader(exchange.response, name);
    exchange.answer = { status: 304, headers, bytes: NO_BYTES };
    return;
  }
  for (const header of entry.content) headers.push(header);
  exchange.answer = { status: entry.status, headers, bytes: entry.body };

  // Fastify gives a HEAD response the length of what it is handed, which here is nothing.
  const length = entry.headOnly && entry.content.find(([name]) => name === 'content-length');
  if (length) exchange.onHead((head) => head.status === entry.status && head.set(...length));
}
