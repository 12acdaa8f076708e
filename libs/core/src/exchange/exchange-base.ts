import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import type { Exchange, HeaderValue } from '../contracts/exchange.js';
import type { Principal } from '../contracts/principal.js';
import type { DiscoveredEndpoint } from '../endpoints/discovered-endpoint.js';
import type { Plan } from '../plan/plan.js';
import { andThen, type Awaitable } from '../util/awaitable.js';
import { newRequestId } from '../util/request-id.js';
import { encodeLocation } from '../util/text.js';
import { Dependencies, type NamedTenant } from './dependencies.js';
import { OutcomeRecord } from './outcome.js';
import { emptySlots } from './slot.js';

/** What a step gave in the handler's place. It is sent once the steps around it have finished. */
export interface Answer {
  readonly status: number;
  readonly body?: unknown;
  /** Sent as they are, with no serializing. */
  readonly bytes?: Buffer;
  /** The text that `bytes` stand for, if they do. The adapter's hooks get it in their place. */
  readonly text?: () => string | undefined;
  readonly headers?: readonly (readonly [string, HeaderValue])[];
}

export interface Span {
  readonly name: string;
  readonly ms: number;
}

export const NONE: readonly never[] = Object.freeze([]);
export const EMPTY: Readonly<Record<string, never>> = Object.freeze({});

export interface PeerCertificate {
  /** In DER. */
  readonly raw: Buffer;
  /** Its chain ends at an authority that the server trusts. */
  readonly isVerified: boolean;
}

const MAX_SPANS = 32;

/**
 * An exchange as the libs see it. The fields are the facts that libs share, and each comment begins
 * with the one that writes it. State that only one lib uses goes into a `Slot`.
 */
export abstract class ExchangeBase implements Exchange {
  /** Any lib: what the response depends on, for the caches. */
  readonly dependencies = new Dependencies();

  /** Core: unset until the guard runs, and so for a request that matches no route. */
  plan: Plan | undefined;
  /** Core: Nest, or an interceptor of the app, has stopped waiting for the handler. */
  abandoned = false;
  /** Core, and the cache on a hit: what the handler returned, where a step runs around it. */
  result: unknown;
  /** Any step: what to send in the handler's place. */
  answer: Answer | undefined;
  /** Core and middleware: the response has gone out, but not through the handler. */
  halted = false;

  /** Core, for a broker's event: whether earlier events are waiting for what has this key. */
  declare isBehindOthers?: (key: string) => boolean;

  /** Access, through `identify()`. */
  principal: Principal | undefined;
  /** Access, through `identify()`: what `request.user` was set to. */
  user: unknown;
  /** Access: when the caller's credential ends, in milliseconds since the epoch. */
  expiresAt: number | undefined;
  /** Access: the caller's credential is one that could be found by trying, such as a password. */
  hasGuessableCredential = false;
  /** Access: the tenant that the request has named to a policy that refused it. It decides nothing about access. */
  refusedTenant: string | undefined;
  /** Limits: set while the body has not been read, or once reading it has failed. */
  pendingBody: { read(): Awaitable<void>; readonly failure: unknown } | undefined;

  /** Telemetry: set if `Server-Timing` will show them. Any lib adds to it with `addSpan()`. */
  spans: Span[] | undefined;
  /** Telemetry: puts an attribute on the request's span, if a tracer is listening. */
  trace: ((name: string, value: string) => void) | undefined;

  /** Read and written through a `Slot` alone. */
  readonly slots = emptySlots();
  private ownTenants: readonly NamedTenant[] = NONE;
  private knownOutcome: OutcomeRecord | undefined;
  private knownId: string | undefined;
  private knownItems: Map<unknown, unknown> | undefined;

  abstract readonly method: string;
  abstract readonly path: string;
  abstract readonly url: string;
  abstract readonly params: Readonly<Record<string, unknown>>;
  abstract readonly query: Readonly<Record<string, unknown>>;
  abstract readonly body: unknown;
  abstract readonly ip: string | undefined;
  abstract readonly secure: boolean;
  abstract readonly status: number;
  abstract readonly request: unknown;
  abstract readonly response: unknown;
  /** The address at the other end of the connection, whatever any proxy says. */
  abstract readonly peer: string | undefined;
  abstract readonly host: string | undefined;
  /** The host that the caller asked for, with its port. */
  abstract readonly authority: string | undefined;
  /** The HTTP request that has brought the credentials: this one, the one that carries it, or a socket's handshake. */
  abstract readonly rawRequest: IncomingMessage | undefined;
  /** The parameters that Nest has found in the host, for `@HostParam()`. */
  abstract readonly hostParams: Readonly<Record<string, unknown>>;
  /**
   * Whether another site could do harm with this request and the browser's cookies. That is so for
   * writes and sockets.
   */
  abstract readonly isUnsafe: boolean;
  /** What the exchanges of one GraphQL request have in common. Elsewhere there is none. */
  abstract readonly shared: Map<unknown, unknown> | undefined;

  abstract header(name: string): string | undefined;
  abstract credentials(name: string): readonly string[];
  abstract setHeader(name: string, value: HeaderValue): void;
  /** What has been set for the response so far. `name` is in lower case. */
  abstract responseHeader(name: string): unknown;
  /** Keeps the response out of shared caches, whatever headers the app gives it. */
  abstract keepPrivate(): void;
  /** Resolves once the response is sent, or the caller has gone. */
  abstract finished(): Promise<void>;
  /**
   * Calls `listener` once nobody waits for the answer any more, which may be at once. It gives a function that stops
   * listening. A broker's message has no such moment.
   */
  abstract onHangUp(listener: () => void): () => void;
  /** The request as Nest's guards get it, for a Passport strategy. Other transports make one up. */
  abstract guardRequest(): object;
  /** A request for code that was written for Express, such as a token extractor. */
  abstract connectRequest(): object;
  abstract identify(principal: Principal | undefined, user: unknown): void;

  /** The HTTP request whose response answers this call: itself, or that of a GraphQL field. */
  abstract readonly responder: ExchangeBase | undefined;

  /** What the entities of one federated `_entities` field have in common. Elsewhere there is none. */
  get batch(): Map<unknown, unknown> | undefined {
    return undefined;
  }

  /** The request whose caller this message takes over, as an MCP call does. */
  get carrier(): ExchangeBase | undefined {
    return undefined;
  }

  /** The call that this one is a part of: its carrier, or the nearest GraphQL field above it that was checked. */
  get parent(): ExchangeBase | undefined {
    return undefined;
  }

  /** The tenants that the request names for the policies of its marks, as far as those have passed. */
  get checkedTenants(): readonly NamedTenant[] {
    return this.ownTenants.length > 0 ? this.ownTenants : (this.parent?.checkedTenants ?? NONE);
  }

  /** The certificate that the other end of the connection has shown, whatever any proxy says. */
  peerCertificate(): PeerCertificate | undefined {
    const socket = this.rawRequest?.socket as Partial<TLSSocket> | undefined;
    const raw = socket?.getPeerCertificate?.()?.raw;
    // After a renegotiation, `authorized` may still be that of an earlier certificate.
    return raw && { raw, isVerified: socket.authorized === true && !socket.authorizationError };
  }

  get tenant(): string | undefined {
    return onlyNameAmong(this.checkedTenants);
  }

  noteCheckedTenants(tenants: readonly NamedTenant[]): void {
    this.ownTenants = [...new Set([...this.ownTenants, ...tenants])];
  }

  /** Whichever lib decides it. */
  get outcome(): OutcomeRecord {
    return (this.knownOutcome ??= new OutcomeRecord());
  }

  get id(): string {
    return (this.knownId ??= newRequestId());
  }

  get items(): Map<unknown, unknown> {
    return (this.knownItems ??= new Map());
  }

  get endpoint(): DiscoveredEndpoint {
    return this.plan?.endpoint as DiscoveredEndpoint;
  }

  get answered(): boolean {
    return this.answer !== undefined || this.halted;
  }

  respond(status: number, body?: unknown): void {
    if (!Number.isInteger(status) || status < 200 || status > 599) {
      throw new RangeError(`respond() needs a status from 200 to 599, and got ${status}`);
    }
    this.answer = { status, body };
  }

  redirect(location: string, status = 302): void {
    this.answer = { status, headers: [['location', encodeLocation(location)]] };
  }

  /** As `credentials`, but it also has the values from places that `credentials` would not get to. */
  valuesAnywhere(name: string): readonly string[] {
    return this.credentials(name);
  }

  readBody(): Awaitable<unknown> {
    return andThen(this.pendingBody?.read(), () => this.body);
  }

  addSpan(name: string, ms: number): void {
    if (this.spans && this.spans.length < MAX_SPANS) this.spans.push({ name, ms });
  }
}

/** The name of a tenant, unless these name none or several. */
export function onlyNameAmong(tenants: readonly NamedTenant[]): string | undefined {
  let only: string | undefined;
  for (let i = 0; i < tenants.length; i++) {
    const { name } = tenants[i]!;
    if (name !== undefined && name !== (only ??= name)) return undefined;
  }
  return only;
}

/**
 * Every line that was sent for a header. Node keeps only the first `Authorization` line, so the raw
 * list is read.
 */
export function headerLines(rawHeaders: readonly string[], name: string): readonly string[] {
  let lines: string[] | undefined;
  for (let i = 0; i < rawHeaders.length; i += 2) {
    const key = rawHeaders[i]!;
    if (key.length === name.length && (key === name || key.toLowerCase() === name))
      lines = lines ? [...lines, rawHeaders[i + 1]!] : [rawHeaders[i + 1]!];
  }
  return lines ?? NONE;
}
