import {
  andThen,
  BootContext,
  DiscoveredEndpoint,
  ExchangeBase,
  isHttpToken,
  isRecord,
  NONE,
  tidySetting,
  toTenantName,
  type Awaitable,
  type BoundHook,
  type Exchange,
} from '../../../../core/src/index.js';
import type { TenantLocation } from '../../contracts/roles.js';

/** A `TenantLocation` that has been checked. Equal locations have one source. */
export interface TenantSource {
  readonly description: string;
  readonly param?: string;
  readonly header?: string;
  /** Set if the tenant is named in this field of the record, and not in the request. */
  readonly resource?: string;
  /** Set if this function or class of the app's finds it. */
  readonly find?: object;
  /** Whether the request says nothing at all there. For a function, that is not known. */
  isAbsentFrom?(exchange: ExchangeBase): boolean;
  /** Gives `undefined` unless the request names exactly one tenant. */
  read(exchange: ExchangeBase | undefined): Awaitable<string | undefined>;
}

/** A parameter of the path comes before one of the host. */
function paramSource(param: string): TenantSource {
  const valueIn = ({ params, hostParams }: ExchangeBase) => params[param] ?? hostParams?.[param];
  return {
    description: `param ${param}`,
    param,
    isAbsentFrom: (exchange) => valueIn(exchange) === undefined,
    read: (exchange) => exchange && toTenantName(valueIn(exchange)),
  };
}

function headerSource(header: string): TenantSource {
  return {
    description: `header ${header}`,
    header,
    isAbsentFrom: (exchange) => exchange.valuesAnywhere(header).length === 0,
    read(exchange) {
      if (header === 'host' && exchange && hasOtherHostHeader(exchange)) return undefined;
      const lines = exchange?.valuesAnywhere(header) ?? NONE;
      // A proxy joins repeated headers with a comma.
      return lines.length === 1 && !lines[0]!.includes(',') ? toTenantName(lines[0]) : undefined;
    },
  };
}

/** Whether Nest goes by another host than the `Host` header has, as it does for a trusted proxy's `X-Forwarded-Host`. */
function hasOtherHostHeader(exchange: ExchangeBase): boolean {
  const [host, header] = [exchange.host?.toLowerCase(), exchange.header('host')?.toLowerCase()];
  if (host === undefined || header === undefined) return false;
  return header !== host && !header.startsWith(`${host}:`);
}

const isPartOf = (host: string, labels: string) =>
  `.${host.replace(':', '.')}.`
    .toLowerCase()
    .includes(`.${labels.replace(':', '.').toLowerCase()}.`);

function computedSource(name: string, find: BoundHook<[Exchange], unknown>): TenantSource {
  // A function that reads such a header finds no tenant, since the handler may serve the other host's.
  function readWithoutHost(exchange: ExchangeBase): Awaitable<string | undefined> {
    let [hasReadHost, hasReadRequest] = [false, false];
    const header = (wanted: string) => {
      hasReadHost ||= wanted.toLowerCase() === 'host';
      return exchange.header(wanted);
    };
    const shown = new Proxy(exchange, {
      get(target, key): unknown {
        hasReadRequest ||= key === 'request';
        const member: unknown = key === 'header' ? header : Reflect.get(target, key);
        return typeof member === 'function' ? member.bind(target) : member;
      },
    });
    return andThen(find(exchange, shown), (found) => {
      const tenant = toTenantName(found);
      // What is read from the adapter's own request cannot be watched, so the answer has to show where it is from.
      const isFromHeader =
        hasReadRequest &&
        tenant !== undefined &&
        isPartOf(exchange.header('host')!, tenant) &&
        !isPartOf(exchange.host!, tenant);
      return hasReadHost || isFromHeader ? undefined : tenant;
    });
  }
  return {
    description: name || 'a function',
    read: (exchange) =>
      exchange?.plan && hasOtherHostHeader(exchange)
        ? readWithoutHost(exchange)
        : andThen(find(exchange, exchange!), toTenantName),
  };
}

/** Says why no caller could have named the tenant, if that is so. */
export function whyNeverNamed(
  source: TenantSource,
  exchange: ExchangeBase | undefined,
): string | undefined {
  const { param, description } = source;
  const lead = `A policy with in() has to find its tenant (${description}), but`;
  if (!exchange)
    return `${lead} there is no request. Give runAs() the tenant: runAs(who, work, { tenant }).`;
  if (param === undefined) return undefined;
  if (!exchange.plan) return `${lead} the request has not been routed yet.`;
  const { endpoint } = exchange;
  if (endpoint.kind === 'connection') return `${lead} a handshake has no parameters.`;
  const isOnNoRoute = endpoint.routes.every((route) =>
    endpoint.lacksParameter(route, param, 'path or host'),
  );
  return isOnNoRoute ? `${lead} the route of ${endpoint.name} has no such parameter.` : undefined;
}

const SOURCES: Record<string, (name: string) => TenantSource> = {
  param: paramSource,
  header: (name) => headerSource(name.toLowerCase()),
  resource: (resource) => ({
    description: `the record's ${resource}`,
    resource,
    read: () => undefined,
  }),
};

/** Checks the argument of `.in()`. */
export class TenantSources {
  private readonly named = new Map<string, TenantSource>();
  private readonly computed = new WeakMap<object, TenantSource>();

  of(location: TenantLocation, boot: BootContext): TenantSource | undefined {
    if (typeof location === 'function') {
      const find = boot.hook(location, 'tenant');
      const source = this.computed.get(location) ?? {
        ...computedSource(location.name, find),
        find: location,
      };
      this.computed.set(location, source);
      return source;
    }

    const [[place, given] = [], ...others] = isRecord(location) ? Object.entries(location) : [];
    const name = tidySetting(given);
    if (others.length > 0 || !isHttpToken(name) || !Object.hasOwn(SOURCES, place!)) {
      boot.invalid(
        "a policy's in() does not say where the tenant is named.",
        "Give it { param: 'org' }, { header: 'x-tenant' }, { resource: 'orgId' } or a function.",
      );
      return undefined;
    }
    const source = SOURCES[place!]!(name);
    if (!this.named.has(source.description)) this.named.set(source.description, source);
    return this.named.get(source.description);
  }
}

/** Stops the boot if a request to `endpoint` could never name one of these tenants. */
export function checkTenantSources(
  sources: readonly TenantSource[],
  endpoint: DiscoveredEndpoint,
  boot: BootContext,
): void {
  for (const { param } of sources) {
    if (param === undefined) continue;
    endpoint.checkParameter(param, `a policy with in({ param: '${param}' })`, boot, 'path or host');
    if (endpoint.kind === 'connection')
      boot.problem(
        'GATEHOUSE_WRONG_TRANSPORT',
        `has a policy with in({ param: '${param}' }), but a handshake has no parameters.`,
        'Move the mark to the message handlers, or name the tenant in a header.',
      );
  }
}
