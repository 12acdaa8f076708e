import {
  digest,
  fingerprintOf,
  isHttpToken,
  type Awaitable,
  type BootContext,
  type BoundHook,
  type DiscoveredEndpoint,
  type Exchange,
  type HttpExchange,
} from '../../core/src/index.js';
import type { TaggedStore } from '../../store/src/index.js';
import type { Entry } from './entry.js';
import type { CachePolicy } from './options.js';
import { compileTags } from './tags.js';

export const POLICY_KEYS = [
  'ttl',
  'tags',
  'varyBy',
  'when',
  'shared',
  'staleWhileRevalidate',
  'staleIfError',
  'statuses',
  'maxBodyBytes',
];

const MAX_VARY = 16;
const CREDENTIAL_HEADER =
  /auth|cookie|token|key|secret|session|credential|signature|password|jwt|client-cert/;

/** Whether something other than the schemes may have used the request to tell who is calling. */
function hasUnreadCredential(exchange: HttpExchange): boolean {
  if (exchange.request.user !== exchange.user && exchange.request.user) return true;
  if (exchange.principal) return false;
  if (
    exchange.sentCredential ||
    Reflect.get(exchange.rawRequest, 'user') ||
    Reflect.get(exchange.rawRequest.socket, 'authorized')
  )
    return true;
  for (const name in exchange.rawRequest.headers)
    if (name !== ':authority' && CREDENTIAL_HEADER.test(name)) return true;
  return false;
}

/** How one endpoint is cached. */
export class CachedRoute {
  readonly ttl: number;
  readonly whileRevalidating: number;
  readonly ifError: number;
  readonly shared: boolean;
  readonly statuses: readonly number[];
  readonly maxBodyBytes: number;
  readonly conditions: readonly BoundHook<[Exchange], boolean>[];
  readonly tagKeys: (exchange: Exchange) => readonly string[];
  readonly description: string;
  /** The request headers in the key: the policy's, and those that responses have named in `Vary`. */
  private vary: readonly string[];
  private readonly id: string;
  private readonly query: readonly string[] | undefined;
  private readonly varyValue: BoundHook<[Exchange], string | undefined> | undefined;

  /** Later policies override earlier ones, except that tags and conditions add up. */
  constructor(
    layers: readonly CachePolicy[],
    /** The route's `@CacheControl` says `private`. */
    readonly isPrivate: boolean,
    endpoint: DiscoveredEndpoint,
    entries: TaggedStore<Entry>,
    boot: BootContext,
  ) {
    const policy = Object.assign({}, ...layers) as CachePolicy;
    const varyBy = Object.assign({}, ...layers.map((layer) => layer.varyBy)) as NonNullable<
      CachePolicy['varyBy']
    >;
    boot.knownKeys(varyBy, ['query', 'headers', 'value'], 'varyBy');

    this.ttl = boot.duration(policy.ttl ?? '60s', 'ttl');
    if (this.ttl === 0) boot.invalid('its ttl is 0.', 'Give it a ttl, or use @NoStore().');
    this.whileRevalidating = boot.duration(
      policy.staleWhileRevalidate ?? 0,
      'staleWhileRevalidate',
    );
    this.ifError = boot.duration(policy.staleIfError ?? 0, 'staleIfError');
    this.shared = policy.shared === true;
    this.maxBodyBytes = boot.count(policy.maxBodyBytes ?? 1024 * 1024, 'maxBodyBytes');
    this.statuses = policy.statuses ?? [200];
    if (
      !this.statuses.every(
        (status) => status >= 200 && status < 500 && status !== 206 && status !== 304,
      )
    ) {
      boot.invalid(
        `it would store the statuses ${this.statuses.join(', ')}.`,
        'Leave out 206, 304 and errors of the server.',
      );
    }
    this.conditions = layers.flatMap(({ when }) => (when ? [boot.hook(when, 'test')] : []));

    this.query = varyBy.query;
    const headers = layers.flatMap((layer) => layer.varyBy?.headers ?? []);
    if (!headers.every(isHttpToken) || (this.query && !Array.isArray(this.query)))
      throw new TypeError('varyBy takes lists of names.');
    this.vary = [...new Set(headers.map((name) => name.toLowerCase()))].toSorted();
    this.declaredVary = this.vary;
    this.varyValue = varyBy.value && boot.hook(varyBy.value, 'vary');

    const templates = [...new Set(layers.flatMap((layer) => layer.tags ?? []))];
    const tags = compileTags(templates, endpoint, boot);
    const fixed = typeof tags === 'function' ? undefined : entries.keysOf(tags);
    this.tagKeys = (exchange) =>
      fixed ?? entries.keysOf((tags as (exchange: Exchange) => string[])(exchange));
    entries.expect(this.lifetime);

    // Two classes can have one name, and differ only in their version or host.
    this.id = digest(
      JSON.stringify([endpoint.name, endpoint.routes, templates, this.query, this.shared]),
    ).slice(0, 16);
    this.description = [
      `${this.ttl / 1000}s`,
      this.shared ? 'shared' : 'per caller',
      ...templates.map((tag) => `#${tag}`),
    ].join(' ');
  }

  /** The headers of `varyBy`, which caches further on have to be told of too. */
  readonly declaredVary: readonly string[];

  get lifetime(): number {
    return this.ttl + Math.max(this.whileRevalidating, this.ifError);
  }

  /** Whose entry it is, or `undefined` if that cannot be known. */
  ownerOf(exchange: HttpExchange): string | undefined {
    if (this.shared) return 'all';
    if (hasUnreadCredential(exchange)) return undefined;
    return exchange.principal ? fingerprintOf(exchange.principal) : 'guest';
  }

  valueFor(exchange: Exchange): Awaitable<string | undefined> {
    return this.varyValue?.(exchange, exchange);
  }

  keyOf(exchange: HttpExchange, owner: string, value: string | undefined): string {
    const { query, vary } = this;
    const target = query
      ? [exchange.path, query.map((name) => exchange.query[name])]
      : exchange.url;
    const headers = vary.map((name) => [name, exchange.header(name)]);
    return digest(
      JSON.stringify([
        this.id,
        owner,
        exchange.secure,
        exchange.host,
        exchange.header('host'),
        target,
        headers,
        value,
      ]),
    );
  }

  /** Puts a response's `Vary` into all later keys. Returns whether the response can be stored. */
  learnVary(names: readonly string[]): boolean {
    if (names.every((name) => this.vary.includes(name))) return true;
    const all = [...new Set([...this.vary, ...names])].toSorted();
    if (names.includes('*') || all.length > MAX_VARY) return false;
    this.vary = all;
    return true;
  }
}
