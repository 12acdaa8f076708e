import { validateHeaderValue, type IncomingMessage, type ServerResponse } from 'node:http';
import type { HeaderValue } from '../contracts/exchange.js';
import type { Principal } from '../contracts/principal.js';
import { EMPTY, ExchangeBase, headerLines, NONE } from '../exchange/exchange-base.js';
import { noop } from '../util/awaitable.js';
import { appended, listOf, withoutPort } from '../util/text.js';
import type { FinishedAnswer, HandshakeView, Platform } from './adapters/platform.js';
import { existingRequestId } from './app-request-id.js';
import { beforeHead, type Head, type HeadListener } from './head.js';
import { isOver, whenOverOrGone } from './response-end.js';
import { keepFromSharedCaches } from './shared-caches.js';

/** What the requests of all three adapters have. */
export interface NativeRequest {
  raw?: IncomingMessage;
  originalUrl?: string;
  params?: Record<string, unknown>;
  query?: Record<string, unknown>;
  body?: unknown;
  ip?: string;
  host?: string;
  hostname?: string;
  hosts?: Record<string, unknown>;
  protocol?: string;
  user?: unknown;
}

/** What the output cache did. `stale` is a hit past its `ttl`. A later release may add results. */
export type CacheResult = 'hit' | 'miss' | 'stale' | 'bypass';

const EXCHANGE = Symbol('nest-gatehouse exchange');
const REPEATS = Symbol('nest-gatehouse repeated request');
type Carrier = IncomingMessage & { [EXCHANGE]?: HttpExchange; [REPEATS]?: IncomingMessage };

/** Call it for a request that the package has made up to repeat `original`, before the server sees it. */
export function markInternal(request: IncomingMessage, original: IncomingMessage): void {
  (request as Carrier)[REPEATS] = original;
}

/** The request that a client has really sent. */
export const originalOf = (request: object): object => (request as Carrier)[REPEATS] ?? request;

const finishHead: HeadListener<HttpExchange> = (head, exchange) => exchange.finishHead(head);

const ITSELF = Symbol('gatehouse call');
const GUARD_RUN = Symbol('gatehouse guard run');

/** An execution context. One that inherits from it, or a proxy for it, may stand for another handler. */
type Call = object & { [ITSELF]?: object; [GUARD_RUN]?: number };

export function httpExchangeOf(request: unknown): HttpExchange | undefined {
  const native = request as (NativeRequest & Carrier) | undefined;
  return native?.[EXCHANGE] ?? (native?.raw as Carrier | undefined)?.[EXCHANGE];
}

export class HttpExchange extends ExchangeBase {
  readonly rawRequest: IncomingMessage;
  readonly rawResponse: ServerResponse;
  readonly url: string;
  /** The app sent it to itself, as the cache does to refresh an entry. It is not logged or counted. */
  readonly isInternal: boolean;
  /** Core: when the guard let the request through, if `spans` is set. */
  admittedAt = 0;
  /** Core: the status that the adapter's response had when the steps around the handler ended. */
  statusAfterSteps = 0;
  /** The cache: what it did. */
  cache: CacheResult | undefined;
  /** Telemetry: the header that carries the request's id, in lower case. */
  idHeader: string | undefined;
  /** Readiness: this is a probe that has passed, which the log shows only at its `verbose` level. */
  isRoutine = false;
  /** `Set-Cookie` lines. They join the head last, since Fastify would replace them earlier. */
  private cookies: string[] | undefined;
  private guardRuns = 0;
  private sentId: string | undefined;
  private isPrivate = false;
  private hasOwnType = false;
  private headListeners: readonly HeadListener<HttpExchange>[] = NONE;
  private finishListeners: (() => void)[] | undefined;
  private whenFinished: Promise<void> | undefined;

  constructor(
    public request: NativeRequest,
    public response: object,
    readonly platform: Platform,
  ) {
    super();
    this.rawRequest = platform.rawRequest(request);
    this.rawResponse = platform.rawResponse(response);
    this.url = (this.rawRequest as NativeRequest).originalUrl ?? this.rawRequest.url ?? '/';
    this.isInternal = (this.rawRequest as Carrier)[REPEATS] !== undefined;
    (this.rawRequest as Carrier)[EXCHANGE] = this;
    // A serverless wrapper's response does not know its request.
    if (this.rawResponse.req !== this.rawRequest) Reflect.set(this.rawResponse, EXCHANGE, this);
  }

  /** The app may give the request an id at any point, so it is looked up until one has been sent. */
  override get id(): string {
    return this.sentId ?? existingRequestId(this) ?? super.id;
  }

  get hasReachedGuard(): boolean {
    return this.guardRuns > 0;
  }

  /**
   * The exchange keeps no reference to `call`. With one, V8 learns that Nest's list of arguments lives long, and then
   * keeps every refused request until the next full garbage collection.
   */
  noteGuardRun(call: Call): void {
    call[ITSELF] = call;
    call[GUARD_RUN] = ++this.guardRuns;
  }

  /** After a refusal, so that a guard of the app's that asks again is not told that the call has passed. */
  voidGuardRun(): void {
    if (this.hasReachedGuard) this.guardRuns++;
  }

  /** Whether the guard's last run was for this very object. */
  wasGuardedFor(call: Call): boolean {
    return call[ITSELF] === call && call[GUARD_RUN] === this.guardRuns;
  }

  /** Gives the id for the response's header, and keeps it from then on. */
  settleId(): string {
    return (this.sentId = this.id);
  }

  /** Whether a step has set a cookie. */
  get setsCookie(): boolean {
    return this.cookies !== undefined;
  }

  /** Whether the request opens a socket. */
  get isUpgrade(): boolean {
    return (this.rawRequest as { upgrade?: boolean }).upgrade === true;
  }

  get method(): string {
    return this.rawRequest.method ?? 'GET';
  }

  get path(): string {
    const end = this.url.indexOf('?');
    return end === -1 ? this.url : this.url.slice(0, end);
  }

  get params(): Readonly<Record<string, unknown>> {
    return this.request.params ?? EMPTY;
  }

  get query(): Readonly<Record<string, unknown>> {
    return this.request.query ?? EMPTY;
  }

  get body(): unknown {
    return this.request.body;
  }

  get ip(): string | undefined {
    return withoutPort(this.request.ip);
  }

  get peer(): string | undefined {
    return this.rawRequest.socket.remoteAddress;
  }

  get host(): string | undefined {
    return (this.request.hostname ?? this.adapterView?.hostname) || undefined;
  }

  get authority(): string | undefined {
    const seen =
      this.request.host ?? this.platform.hostOf?.(this.request) ?? this.adapterView?.host;
    return seen ?? this.header('host') ?? this.header(':authority');
  }

  get hostParams(): Readonly<Record<string, unknown>> {
    return this.request.hosts ?? EMPTY;
  }

  /** Ahead of its router, Fastify has no request of its own that would follow the trust-proxy setting. */
  private get adapterView(): ReturnType<HandshakeView> {
    return 'hostname' in this.request ? undefined : this.platform.viewHandshake(this.rawRequest);
  }

  get secure(): boolean {
    return this.request.protocol === 'https';
  }

  get isUnsafe(): boolean {
    const { method } = this;
    return (method !== 'GET' && method !== 'HEAD' && method !== 'OPTIONS') || this.isUpgrade;
  }

  get shared(): undefined {
    return undefined;
  }

  get responder(): this {
    return this;
  }

  get status(): number {
    if (this.rawResponse.headersSent) return this.rawResponse.statusCode;
    return this.answer?.status ?? this.outcome.errorStatus ?? this.rawResponse.statusCode;
  }

  override get answered(): boolean {
    return super.answered || this.rawResponse.writableEnded;
  }

  /** The template that matched. An endpoint may have several. */
  get route(): string | undefined {
    const routes = this.plan?.endpoint.routes ?? NONE;
    if (routes.length === 1) return routes[0]!.path;
    const matched = this.platform.matchedRoute(this.request);
    if (routes.length === 0) return matched;
    return (routes.find((route) => route.path === matched) ?? routes[0]!).path;
  }

  header(name: string): string | undefined {
    const value = this.rawRequest.headers[name.toLowerCase()];
    if (Array.isArray(value)) return value.join(', ');
    return typeof value === 'string' ? value : undefined;
  }

  credentials(name: string): readonly string[] {
    const key = name.toLowerCase();
    const value = this.rawRequest.headers[key];
    if (typeof value !== 'string') return Array.isArray(value) ? value : NONE;
    const lines = headerLines(this.rawRequest.rawHeaders, key);
    // Middleware may have set the header, and then the raw list does not show it.
    return lines.length > 1 || lines[0] === value ? lines : [value];
  }

  setHeader(name: string, value: HeaderValue): void {
    if (this.rawResponse.headersSent) return;
    const lowerCase = name.toLowerCase();
    if (lowerCase === 'set-cookie') return this.addCookies(listOf(value).map(String));
    if (lowerCase === 'content-type') this.hasOwnType = true;
    this.platform.setHeader(this.response, name, value);
  }

  responseHeader(name: string): unknown {
    return this.platform.getHeader(this.response, name);
  }

  onHead(listener: HeadListener<HttpExchange>): void {
    if (this.rawResponse.headersSent) return;
    if (this.headListeners === NONE) beforeHead(this.rawResponse, finishHead, this);
    this.headListeners = appended(this.headListeners, listener);
  }

  /** Core: the head is about to be written. */
  finishHead(head: Head): void {
    // A listener may add another.
    for (let i = 0; i < this.headListeners.length; i++) this.headListeners[i]!(head, this);
    if (this.isPrivate) keepFromSharedCaches(head);
  }

  keepPrivate(): void {
    this.isPrivate = true;
    this.onHead(noop);
  }

  finished(): Promise<void> {
    return (this.whenFinished ??= new Promise((resolve) => this.onFinished(resolve)));
  }

  /** Calls `listener` once, when the response is sent or the caller has gone. */
  onFinished(listener: () => void): void {
    const { rawResponse, rawRequest } = this;
    if (this.finishListeners) return void this.finishListeners.push(listener);
    if (isOver(rawRequest, rawResponse)) return listener();

    const listeners = (this.finishListeners = [listener]);
    const finish = () => {
      this.finishListeners = undefined;
      for (const it of listeners.splice(0)) it();
    };
    whenOverOrGone(rawRequest, rawResponse, finish);
  }

  onHangUp(listener: () => void): () => void {
    let isListening = true;
    this.onFinished(() => {
      if (isListening) listener();
    });
    return () => void (isListening = false);
  }

  identify(principal: Principal | undefined, user: unknown): void {
    this.principal = principal;
    if (principal) this.request.user = this.user = user;
  }

  guardRequest(): object {
    return this.platform.forStrategy?.(this.request) ?? this.request;
  }

  connectRequest(): object {
    return this.platform.forConnect(this.request, this.response)[0];
  }

  /** Sends `answer`, and returns what the adapter's `reply` would. */
  flush(): unknown {
    const { answer, response, platform } = this;
    this.answer = undefined;
    this.halted = true;
    if (!answer || this.rawResponse.headersSent) return response;

    // A `Content-Type` from the handler's @Header() describes the handler's body, which is not the
    // one being sent.
    if (!answer.bytes && !this.hasOwnType) platform.removeHeader(response, 'content-type');
    if (answer.bytes) platform.send(response, answer as FinishedAnswer);
    else {
      for (const [name, value] of answer.headers ?? NONE) platform.setHeader(response, name, value);
      platform.reply(response, answer.body, answer.status);
    }
    return response;
  }

  private addCookies(lines: readonly string[]): void {
    for (const line of lines) validateHeaderValue('set-cookie', line);
    if (!this.cookies) {
      const cookies: string[] = (this.cookies = []);
      this.onHead((head) => {
        // Always a list, which is how serverless wrappers tell cookies from other headers.
        const present = listOf(head.get('set-cookie')).map(String);
        if (cookies.length > 0) head.set('set-cookie', [...present, ...cookies.splice(0)]);
      });
    }
    this.cookies.push(...lines);
  }
}
