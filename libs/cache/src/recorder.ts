import type { OutgoingHttpHeaders } from 'node:http';
import {
  digest,
  headerItems,
  listOf,
  tapResponse,
  type HttpExchange,
} from '../../core/src/index.js';
import { hasDirective } from './cache-control.js';
import type { CachedRoute } from './cached-route.js';
import { BODY_HEADERS, conditionsOf, isNotModified, type Conditions } from './conditional.js';
import type { Entry, StoredHeader } from './entry.js';

/** Nest and the adapters set these as they send, which is after the handler has returned. */
const CONTENT = new Set([...BODY_HEADERS, 'etag', 'last-modified', 'location', 'vary']);

/** These belong to one connection or one request (RFC 9111, section 3.1). */
const NEVER_STORED =
  /^(connection|keep-alive|transfer-encoding|trailer|upgrade|proxy-.*|date|age|cache-status|server-timing|x-request-id|content-length)$/;

const textOf = (value: OutgoingHttpHeaders[string]) =>
  Array.isArray(value) ? value : value?.toString();
const isSame = (a: OutgoingHttpHeaders[string], b: OutgoingHttpHeaders[string]) =>
  listOf(a).join('\n') === listOf(b).join('\n');

/** Watches one run of a handler, and makes an entry of its response if that may be stored. */
export class Recorder {
  /** Whether the response is being kept. Known once its head is out. */
  isStoring = false;
  /** Resolves with the entry, or with why there is none. */
  readonly recorded: Promise<Entry | 'failed' | 'unstorable'>;
  private readonly before: OutgoingHttpHeaders;
  private readonly conditions: Conditions | undefined;
  private afterHandler: OutgoingHttpHeaders | undefined;
  private head: Omit<Entry, 'body'> | undefined;
  private length: unknown;
  private verdict: 'failed' | 'unstorable' | undefined;

  constructor(
    private readonly exchange: HttpExchange,
    private readonly route: CachedRoute,
    private readonly isPerCaller: boolean,
  ) {
    const { rawRequest, rawResponse } = exchange;
    this.before = exchange.platform.getHeaders(exchange.response);
    // Express would answer 304 by itself, and there would be no body to store.
    this.conditions = conditionsOf(exchange);
    delete rawRequest.headers['if-none-match'];
    delete rawRequest.headers['if-modified-since'];

    this.recorded = new Promise((resolve) => {
      tapResponse(rawResponse, route.maxBodyBytes, {
        head: (whole) => this.onHead(whole),
        done: (body) => resolve(this.entryOf(body)),
      });
    });
  }

  /** Headers that appear from now on come from the middleware and interceptors around the handler. */
  handlerReturned(): void {
    const { exchange } = this;
    if (!exchange.plan!.answersDirectly)
      this.afterHandler = exchange.platform.getHeaders(exchange.response);
  }

  handlerFailed(status: number): void {
    if (!this.route.statuses.includes(status)) this.verdict = 'failed';
  }

  private onHead(whole: Buffer | undefined): boolean {
    const response = this.exchange.rawResponse;
    const status = response.statusCode;
    this.verdict ??= this.judge(status, whole);
    this.isStoring = this.verdict === undefined;

    const hasBody = whole && (this.exchange.method === 'GET' || whole.length > 0);
    if (this.isStoring && hasBody && !response.hasHeader('etag'))
      response.setHeader('etag', etagOf(whole));
    const headers = response.getHeaders();
    if (this.isStoring) this.head = { status, storedAt: Date.now(), ...this.ownHeaders(headers) };
    this.length = headers['content-length'];

    if (
      whole &&
      this.conditions &&
      isNotModified(this.conditions, status, headers.etag, headers['last-modified'])
    ) {
      response.statusCode = 304;
      for (const name of BODY_HEADERS) response.removeHeader(name);
    }
    return this.isStoring;
  }

  private judge(status: number, whole: Buffer | undefined): 'failed' | 'unstorable' | undefined {
    const { exchange, route } = this;
    const headers = exchange.rawResponse.getHeaders();
    if (status >= 500) return 'failed';
    const isForbidden =
      // A middleware has replaced the handler's response with one for this request.
      exchange.halted ||
      !route.statuses.includes(status) ||
      this.setsCookie() ||
      hasDirective(headers['cache-control'], 'no-store', 'no-cache') ||
      (!this.isPerCaller &&
        (route.isPrivate || hasDirective(headers['cache-control'], 'private'))) ||
      /^text\/event-stream/i.test(String(headers['content-type'])) ||
      (whole?.length ?? Number(headers['content-length'])) > route.maxBodyBytes ||
      !route.learnVary(headerItems(headers.vary));
    return isForbidden ? 'unstorable' : undefined;
  }

  private setsCookie(): boolean {
    return this.exchange.cookies !== undefined || this.exchange.rawResponse.hasHeader('set-cookie');
  }

  private ownHeaders(sent: OutgoingHttpHeaders): Pick<Entry, 'content' | 'headers' | 'etag'> {
    const content: StoredHeader[] = [];
    const headers: StoredHeader[] = [];
    const hopByHop = headerItems(sent.connection);
    for (const name of Object.keys(sent)) {
      const value = textOf(CONTENT.has(name) ? sent[name] : (this.afterHandler ?? sent)[name]);
      if (
        value === undefined ||
        NEVER_STORED.test(name) ||
        hopByHop.includes(name) ||
        name === 'etag'
      )
        continue;
      if (!isSame(value, this.before[name]))
        (BODY_HEADERS.includes(name) ? content : headers).push([name, value]);
    }
    return { content, headers, etag: textOf(sent.etag)?.toString() };
  }

  private entryOf(body: Buffer | undefined): Entry | 'failed' | 'unstorable' {
    const { head, length } = this;
    // Session middleware adds its cookie only as the head is written.
    if (!head || this.verdict || this.setsCookie()) return this.verdict ?? 'unstorable';
    if (!body) return this.exchange.rawResponse.destroyed ? 'failed' : 'unstorable';
    if (this.exchange.method === 'HEAD') {
      const content =
        length === undefined
          ? head.content
          : [...head.content, ['content-length', String(length as number)] as const];
      return { ...head, content, headOnly: true, body: Buffer.alloc(0) };
    }
    if (length !== undefined && Number(length) !== body.length) return 'failed';
    return { ...head, etag: head.etag ?? etagOf(body), body };
  }
}

/** Weak, since compression further out changes the bytes and keeps the tag. */
function etagOf(body: Buffer): string {
  return `W/"${digest(body).slice(0, 27)}"`;
}
