import { Inject, Injectable, Logger, type Type } from '@nestjs/common';
import {
  ContextStorage,
  detachedExchange,
  FeatureRegistry,
  fixFor,
  FloodFilter,
  HttpHost,
  isClass,
  isHttpToken,
  kind,
  listOf,
  noop,
  notifier,
  OptionError,
  printable,
  authenticationOf,
  authenticationsOf,
  toIdentity,
  type Authentication,
  type Awaitable,
  type BootContext,
  type BoundHook,
  type Exchange,
  type ExchangeBase,
  type Identity,
  type IdentityInput,
  type Notify,
  type Principal,
} from '../../../core/src/index.js';
import { ACCESS_OPTIONS, type AuthenticationEvent } from '../contracts/options.js';
import {
  linkOfActor,
  SchemeFactory,
  type BuiltInContext,
  type EndedSession,
  type OriginOptions,
  type SchemeContext,
  type SchemeLog,
  type SchemeRecipe,
  type SchemeSource,
} from '../contracts/scheme-context.js';
import type {
  Scheme,
  SchemeOptions,
  SessionProperties,
  SignInOptions,
} from '../contracts/scheme.js';
import { ORIGIN_FIELDS, type AccessSettings } from '../contracts/settings.js';
import { originsOf } from './cross-site.js';
import { schemeToolsFor } from './scheme-tools.js';
import { sessionSchemeOf } from './session-scheme.js';
import { crossSiteWarningFor } from './unchecked-origin.js';

export interface NamedScheme {
  readonly name: string;
  readonly get: (exchange: ExchangeBase | undefined) => Awaitable<Scheme>;
  readonly isRequestScoped?: boolean;
  /**
   * Shows which methods the scheme has. It is the instance, or the prototype if the scheme is
   * request-scoped.
   */
  readonly shape: Scheme;
  /** The scheme's `user` option. */
  loadUser?: BoundHook<[Principal, Exchange, string | undefined], unknown>;
  /** A plain `Scheme` says `rejected` to refuse, so whatever it throws is a failure. */
  readonly refusesByThrowing?: boolean;
  /** Set if it has no cross-site check. */
  readonly warnIfCrossSite: ((exchange: ExchangeBase) => void) | undefined;
  /** Empty for a plain `Scheme`. */
  readonly options: SchemeOptions;
  /**
   * A scheme with a cache gives the same frozen identity each time, so its principal is made only
   * once.
   */
  readonly principals: WeakMap<Identity, Principal>;
}

/** Whether a scheme runs only where it is named. Its option overrules what it says of itself. */
export function isExplicitOnly({
  options,
  shape,
}: Pick<NamedScheme, 'options' | 'shape'>): boolean {
  return (options.explicitOnly ?? shape.explicitOnly) === true;
}

/** Of an app's own scheme, only the options that all schemes have are known. */
function settingsOf({ options, described }: SchemeRecipe, boot: BootContext): OriginOptions {
  if (described) return boot.read(described, options as never) as OriginOptions;
  const { explicitOnly, user, trustedOrigins } = options;
  return boot.read(kind.group<OriginOptions>()(ORIGIN_FIELDS), {
    explicitOnly,
    user,
    trustedOrigins,
  });
}

/** A session that is made from a principal is as fresh as that one's sign-in, and one with an actor is no sign-in of the user's. */
function authenticationFor(given: IdentityInput, identity: Identity): Authentication {
  if (identity.actor) return {};
  if ('identities' in given) return authenticationsOf(given as Principal)[0] ?? {};
  const claimed = authenticationOf(identity);
  // An `auth_time` that cannot be read must not pass for now.
  return 'auth_time' in (identity.claims ?? {}) ? claimed : { ...claimed, at: Date.now() };
}

/** The app's schemes by name, and the events about them. */
@Injectable()
export class Schemes {
  readonly byName = new Map<string, NamedScheme>();
  private readonly logger = new Logger('Access');
  private readonly notify: Notify;
  private readonly claimed = new Set<string>();
  private listener: BoundHook<[AuthenticationEvent], unknown> | undefined;

  constructor(
    @Inject(ACCESS_OPTIONS) private readonly options: AccessSettings,
    private readonly registry: FeatureRegistry,
    private readonly http: HttpHost,
    private readonly context: ContextStorage,
    private readonly flood: FloodFilter,
  ) {
    this.notify = notifier(this.logger, flood);
  }

  async setUp(boot: BootContext): Promise<void> {
    const { schemes = {}, onEvent } = this.options;
    this.listener = onEvent && boot.hook(onEvent, 'onEvent');
    const later: (() => void)[] = [];
    for (const [name, source] of Object.entries(schemes)) {
      const here = boot.about(`The scheme "${name}"`);
      if (!isHttpToken(name))
        here.invalid('its name has spaces or punctuation.', 'Use letters, digits, - and _.');
      const loaded = source instanceof SchemeFactory ? await source.recipe.load?.() : undefined;
      this.byName.set(name, this.create(name, source, loaded, here, later));
    }
    await boot.settle();
    for (const check of later) check();
  }

  find(name: string, boot: BootContext, ability?: 'signIn'): NamedScheme | undefined {
    const scheme = this.byName.get(name);
    if (!scheme) {
      boot.problem(
        'GATEHOUSE_UNKNOWN_SCHEME',
        `asks for scheme "${name}".`,
        `Known schemes: ${this.names}. Fix the name, or add it to AccessModule.forRoot({ schemes }).`,
      );
    } else if (ability && !scheme.shape[ability]) {
      boot.invalid(`the scheme "${name}" cannot sign anyone in.`, 'Name a cookieSession scheme.');
    }
    return scheme;
  }

  /**
   * Finds a scheme while the app runs. Throws if the name is unknown, or the scheme lacks the
   * method.
   */
  async withMethod<K extends keyof Scheme>(
    name: string,
    ability: K,
    exchange: ExchangeBase | undefined,
  ): Promise<Scheme & Required<Pick<Scheme, K>>> {
    const scheme = await this.byName.get(name)?.get(exchange);
    if (!scheme)
      throw new RangeError(`There is no scheme "${name}". Known schemes: ${this.names}.`);
    if (!scheme[ability]) {
      const needed = /^sign(In|Out)$/.test(ability) ? '' : ' with a store';
      const fix =
        ability === 'accessToken' ? 'openIdConnect with keepTokens' : `a cookieSession${needed}`;
      throw new TypeError(`The scheme "${name}" has no ${ability}(). Use ${fix}.`);
    }
    return scheme as Scheme & Required<Pick<Scheme, K>>;
  }

  async signIn(
    name: string,
    exchange: ExchangeBase,
    given: IdentityInput,
    properties?: SessionProperties,
    options?: SignInOptions,
  ): Promise<void> {
    const identity = { ...given, ...toIdentity(given) } as Identity;
    const authentication = options?.authentication ?? authenticationFor(given, identity);
    await (
      await this.withMethod(name, 'signIn', exchange)
    ).signIn(exchange, identity, properties, { ...options, authentication });
    this.emit({ type: 'signIn', scheme: name, identity, exchange });
  }

  async signOut(
    name: string,
    exchange: ExchangeBase,
    identity: Identity | undefined = exchange.principal,
  ): Promise<void> {
    await (await this.withMethod(name, 'signOut', exchange)).signOut(exchange);
    this.emit({ type: 'signOut', scheme: name, identity, exchange });
  }

  /** Ends one session of a user, or without `sessionId` all of them. Either way, it ends those in which the user is the actor. */
  async revoke(
    name: string,
    { id, issuer }: Pick<Identity, 'id' | 'issuer'>,
    sessionId?: string,
  ): Promise<void> {
    const scheme = await this.withMethod(name, 'revokeSessions', undefined);
    await scheme.revokeSessions(id, sessionId, issuer);
    if (!scheme.reportsEndedSessions)
      this.sessionEnded(name, { userId: id, sessionId, cause: 'revoked' });
    // A session in which the user acts as someone else may be of any scheme.
    for (const { shape } of this.byName.values()) {
      const revokeActing = async () => shape.revokeLinked?.(linkOfActor(id), undefined, 'revoked');
      // These come last, so that the user cannot begin another. Half of the work is done by now, so a failure gets a second try.
      await revokeActing().catch(revokeActing);
    }
  }

  /** Tells the listener, and gives the reason as it may be logged. */
  failed(scheme: string, exchange: ExchangeBase, reason: string): string {
    const safe = printable(String(reason));
    this.emit({ type: 'failure', scheme, reason: safe, exchange });
    return safe;
  }

  private get names(): string {
    return [...this.byName.keys()].join(', ') || 'none';
  }

  private sessionEnded(
    scheme: string,
    { userId, sessionId, cause, actor }: EndedSession,
    given?: Exchange,
  ): void {
    if (!this.listener) return;
    const exchange =
      given ?? (this.context.storage && this.context.exchange) ?? detachedExchange('Access');
    this.emit({
      type: 'sessionEnd',
      scheme,
      cause,
      identity: { id: userId, ...(actor && { actor }) },
      sessionId,
      exchange,
    });
  }

  private emit(event: AuthenticationEvent): void {
    const { listener } = this;
    if (listener) this.notify('onEvent', () => listener(event.exchange, event));
  }

  private create(
    name: string,
    source: SchemeSource,
    loaded: unknown,
    boot: BootContext,
    later: (() => void)[],
  ): NamedScheme {
    const principals = new WeakMap<Identity, Principal>();
    if (isClass(source)) {
      const get = boot.supplier(source as Type<Scheme>, ['authenticate']);
      return {
        name,
        get,
        principals,
        options: {},
        warnIfCrossSite: crossSiteWarningFor(name, new Set()),
        get isRequestScoped() {
          return !get.instance;
        },
        get shape() {
          return get.instance ?? (source.prototype as Scheme);
        },
      };
    }

    const recipe = source instanceof SchemeFactory ? source.recipe : undefined;
    const options = recipe ? settingsOf(recipe, boot) : {};
    const context = this.contextFor(name, options, boot, later);
    let checksOrigin = recipe?.checksOrigin === true;
    const credential: SchemeContext['credential'] = (...args) => {
      checksOrigin = true;
      return context.credential(...args);
    };
    let scheme = {} as Scheme;
    try {
      const given = (recipe?.described ? options : recipe?.options) as never;
      scheme = recipe
        ? recipe.create(given, { ...context, credential }, loaded as never)
        : (source as Scheme);
      if (typeof scheme?.authenticate !== 'function')
        throw new OptionError(
          'it has no authenticate() method',
          'Give a call such as jwtBearer({ … }), or an object or class that implements Scheme.',
        );
    } catch (error) {
      scheme = {} as Scheme;
      boot.invalid(error instanceof Error ? error.message : 'it could not be made', fixFor(error));
    }
    if (![undefined, true, false].includes(options.explicitOnly))
      boot.invalid('its explicitOnly is not a boolean.', 'Use true or false.');
    const loadUser = options.user && boot.hook(options.user, 'user');
    const warnIfCrossSite = checksOrigin
      ? undefined
      : crossSiteWarningFor(name, originsOf(options, context));
    return {
      name,
      get: () => scheme,
      shape: scheme,
      refusesByThrowing: recipe !== undefined,
      warnIfCrossSite,
      options,
      loadUser,
      principals,
    };
  }

  private contextFor(
    name: string,
    options: OriginOptions,
    boot: BootContext,
    later: (() => void)[],
  ): BuiltInContext {
    const log: SchemeLog = (level, what, { exchange, reason, trace } = {}) => {
      if (!this.flood.admits(level, what, exchange as ExchangeBase | undefined)) return;
      const line = `${what}${exchange ? ` [${exchange.id}]` : ''}${reason ? `: ${reason}` : ''}`;
      this.logger[level](line, ...listOf(trace));
    };
    return {
      ...schemeToolsFor(name, options, boot, this.context),
      boot,
      store: this.options.store,
      allSchemes: () => new Map([...this.byName].map(([key, { shape }]) => [key, shape])),
      sessionEnded: (ended, exchange) => this.sessionEnded(name, ended, exchange),
      claim: (what) => {
        if (this.claimed.has(what))
          boot.invalid(`another scheme uses ${what} too.`, 'Give each its own.');
        this.claimed.add(what);
      },
      // The first to watch a response's head is the last to change it.
      setsCookies: () => this.http.observe((exchange) => exchange.onHead(noop)),
      route: (action, method, path, handle) =>
        this.registry.mount({ name: `${name}.${action}`, method, path, handle }),
      failed: (exchange, reason) => {
        const safe = this.failed(name, exchange as ExchangeBase, reason);
        log('log', `A sign-in with scheme "${name}" failed`, { exchange, reason: safe });
      },
      log,
      afterSchemes: (check) => void later.push(check),
      sessionScheme: (other) => {
        // A session has the same user, whichever of the two schemes reads it.
        later.push(() => {
          const session = this.find(other, boot, 'signIn');
          this.byName.get(name)!.loadUser ??= session?.loadUser;
        });
        return sessionSchemeOf(this, other);
      },
    };
  }
}
