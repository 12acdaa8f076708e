import type { Type } from '@nestjs/common';
import type { Boot } from '../contracts/boot.js';
import type {
  Endpoint,
  EndpointFilter,
  MetadataKey,
  Route,
  Transport,
} from '../contracts/endpoint.js';
import { lostMarks, type MarkDefinition } from '../marks/known-marks.js';
import { metadataOf, NEST, RESPONSE_ARGUMENT } from '../nest/metadata.js';
import { compact } from '../util/text.js';

/**
 * - `handler`: a route, a message handler or a root GraphQL resolver.
 * - `connection`: the opening of a gateway's socket.
 * - `field`: a GraphQL field, which is reached through a root resolver only.
 * - `mount`: a path that the package serves or fences outside any controller.
 */
export type EndpointKind = 'handler' | 'connection' | 'field' | 'mount';

type ParameterPlace = 'path' | 'path or host';

export type Handler = (...args: never[]) => unknown;

/** A class or a method on which an endpoint can have marks. */
export interface Level {
  readonly target: object;
  readonly isMethod: boolean;
  readonly keys: readonly unknown[];
}

const ownLevel = (target: object, isMethod: boolean): Level => ({
  target,
  isMethod,
  keys: compact(Reflect.getOwnMetadataKeys(target)),
});

/** What the endpoints of one class have in common. */
export interface ClassLevels {
  readonly levels: readonly Level[];
  readonly lost: readonly MarkDefinition[];
}

export function classLevelsOf(controller: Type): ClassLevels {
  const types: Type[] = [];
  for (let type = controller; type?.prototype; type = Object.getPrototypeOf(type) as Type)
    types.unshift(type);
  return {
    levels: types.map((type) => ownLevel(type, false)),
    lost: types.flatMap((type) => lostMarks(type, undefined, type)),
  };
}

export class DiscoveredEndpoint implements Endpoint {
  routes: readonly Route[] = [];
  modules: readonly Type[] = [];
  /** The functions that Nest may name as the handler: the prototype's, and an instance's own. */
  functions: readonly Handler[];
  /**
   * From the outermost to the nearest: base classes, the class, overridden methods, and the method.
   */
  readonly levels: readonly Level[];
  /** Marks that another decorator has dropped, by replacing the method or the metadata. */
  readonly lost: readonly MarkDefinition[];
  /** Endpoints with the same address share their sockets. */
  socketAddress: string | undefined;
  /** Set if its calls have the caller of an HTTP request. It tells the endpoints that carry such calls. */
  isCarriedBy: EndpointFilter | undefined;
  name: string;
  private isSse?: boolean;
  private known?: Map<MetadataKey, unknown>;

  constructor(
    readonly controller: Type,
    readonly handler: string,
    readonly transport: Transport,
    readonly kind: EndpointKind = 'handler',
    ofClass = classLevelsOf(controller),
  ) {
    this.name = `${controller.name}.${handler}`;
    const methods: Level[] = [];
    const lost = [...ofClass.lost];
    for (const { target } of ofClass.levels) {
      const prototype = (target as Type).prototype as object;
      const method: unknown = Object.getOwnPropertyDescriptor(prototype, handler)?.value;
      if (typeof method !== 'function') continue;
      methods.push(ownLevel(method, true));
      lost.push(...lostMarks(prototype, handler, method));
    }
    this.levels = ofClass.levels.concat(methods);
    this.lost = compact(lost);
    this.functions = methods.slice(-1).map(({ target }) => target as Handler);
  }

  metadata<T = unknown>(key: MetadataKey): T | undefined {
    this.known ??= new Map();
    if (!this.known.has(key)) this.known.set(key, this.readMetadata(key));
    return this.known.get(key) as T | undefined;
  }

  /** The value of a mark at each of `levels`, or `undefined` where there is none. */
  marksByLevel<T>(key: string): (T | undefined)[] {
    return this.levels.map(({ target, keys }) =>
      keys.includes(key) ? (Reflect.getOwnMetadata(key, target) as T) : undefined,
    );
  }

  /** Every value of a mark, outermost first. */
  marks<T>(key: string): T[] {
    if (!this.isMarked(key)) return [];
    return this.marksByLevel<T | T[]>(key)
      .filter((value) => value !== undefined)
      .flat() as T[];
  }

  isMarked(key: string): boolean {
    return this.levels.some((level) => level.keys.includes(key));
  }

  /** Only an HTTP route declares its parameters, so no other is known to lack one. */
  lacksParameter({ path, host }: Route, name: string, place: ParameterPlace): boolean {
    // A host may be a regular expression with named groups.
    const has = (template = '') =>
      [...template.matchAll(/(?:[:*]"?|\(\?<)(\w+)/g)].some((match) => match[1] === name);
    return this.transport === 'http' && !has(path) && !(place === 'path or host' && has(host));
  }

  /** Stops the boot unless every HTTP route has the parameter. */
  checkParameter(name: string, user: string, boot: Boot, place: ParameterPlace = 'path'): void {
    const route = this.routes.find((it) => this.lacksParameter(it, name, place));
    if (!route) return;
    boot.problem(
      'GATEHOUSE_UNKNOWN_PARAMETER',
      `has ${user}, which needs the parameter "${name}", but ${route.path} has none.`,
      'Correct the name, or the route.',
    );
  }

  /** The value of a mark that is nearest to the method. */
  nearestMark<T>(key: string): { value: T; level: number; isMethod: boolean } | undefined {
    const level = this.levels.findLastIndex(({ keys }) => keys.includes(key));
    if (level === -1) return undefined;
    const value = [this.marksByLevel<T | T[]>(key)[level]].flat().at(-1) as T;
    return { value, level, isMethod: this.levels[level]!.isMethod };
  }

  /** Whether the handler writes the response, as with `@Res()`, so that Nest sends nothing. */
  get writesResponse(): boolean {
    const read = (key: string): unknown => Reflect.getMetadata(key, this.controller, this.handler);
    const parameters = Object.keys(read(NEST.routeArguments) ?? {});
    return parameters.some((key) => RESPONSE_ARGUMENT.test(key)) && !read(NEST.passthrough);
  }

  /** Whether its calls can take over the tenant of the field above them, or of the request that carries them. */
  get mayInheritTenant(): boolean {
    return this.kind === 'field' || this.isCarriedBy !== undefined;
  }

  get isEventStream(): boolean {
    return (this.isSse ??= this.readMetadata(NEST.sse) === true);
  }

  private readMetadata(key: MetadataKey): unknown {
    const plain = typeof key === 'string' || typeof key === 'symbol' ? key : key.KEY;
    const own = this.functions[0] && metadataOf(plain, this.functions[0]);
    return own === undefined ? metadataOf(plain, this.controller) : own;
  }
}

/** An endpoint with no controller behind it, which has only the marks that it is given. */
export function mountedEndpoint(
  name: string,
  routes: readonly Route[],
  marks: Readonly<Record<string, unknown>> = {},
): DiscoveredEndpoint {
  class Mount {}
  for (const [key, value] of Object.entries(marks)) Reflect.defineMetadata(key, value, Mount);
  const endpoint = new DiscoveredEndpoint(Mount, 'handle', 'http', 'mount');
  endpoint.name = name;
  endpoint.routes = routes;
  return endpoint;
}
