import { Logger } from '@nestjs/common';
import passport from 'passport';
import {
  ABSENT,
  builtInScheme,
  crossSiteReason,
  crossSiteRejection,
  formatChallenge,
  hasBrowserCredential,
  isCrossSite,
  isRememberedByBrowsers,
  MAX_CREDENTIAL_LENGTH,
  openApiOf,
  ORIGIN_FIELDS,
  originsOf,
  rejected,
  SchemeFactory,
  withoutBrowserCredentials,
  type BuiltInContext,
  type OriginOptions,
  type Refusal,
  type Scheme,
  type SchemeResult,
} from '../../../access/src/index.js';
import {
  isRecord,
  kind,
  noop,
  OptionError,
  toIdentity,
  type Awaitable,
  type BoundHook,
  type Exchange,
  type ExchangeBase,
  type Hook,
  type IdentityInput,
} from '../../../core/src/index.js';
import { challengeIn, extractorOf, isCredentialMissing, rejectionOf } from './failure.js';
import { defaultIdentity, expiryOf } from './identity.js';
import { watchForChanges } from './request-snapshot.js';
import { runStrategy, sharedOutcomesOf, type Outcome, type SharedOutcome } from './run-strategy.js';

/** What all Passport strategies have. */
export interface PassportStrategyLike {
  name?: string;
  authenticate(request: never, options?: never): unknown;
}

export interface PassportSchemeOptions<User = Record<string, unknown>> extends OriginOptions {
  /** Given to the strategy, as by `passport.authenticate(name, options)`. A function makes them for each request. */
  authenticateOptions?: ((exchange: Exchange) => Awaitable<object | undefined>) | object;
  /**
   * Makes an identity of the strategy's user. By default the id is its `id`, `sub`, `userId`, `_id`,
   * `username` or `email`; it has `roles` or `role`, and `scopes`, `scope` or `scp`; and its own
   * properties are the claims.
   */
  identity?: Hook<'identity', [user: User, exchange: Exchange], IdentityInput>;
  /** The `WWW-Authenticate` value, where the strategy gives none. */
  challenge?: string;
  /** An OpenAPI Security Scheme Object. It is worked out for JWT, bearer and Basic strategies. */
  openApi?: Record<string, unknown>;
}

export const passportOptions = kind.group<PassportSchemeOptions<never>>()(
  {
    authenticateOptions: kind.code,
    identity: kind.code,
    challenge: kind.name,
    openApi: kind.code,
    ...ORIGIN_FIELDS,
  },
  { title: 'passportScheme' },
);

/** `passport-local`, or one of the many that are built on `passport-oauth2`. */
function isLoginStrategy(strategy: PassportStrategyLike | undefined): boolean {
  return isRecord(strategy) && (strategy.name === 'local' || '_oauth2' in strategy);
}

const HEADER_STRATEGIES = ['basic', 'digest', 'headerapikey'];
const NAMED_HTTP_SCHEMES = ['bearer', 'basic', 'digest'];

class PassportScheme implements Scheme {
  readonly cannotBeGuessed: boolean;
  readonly strategyKind: 'login' | 'other';
  readonly mayReadBody: boolean;
  private readonly isBearer: boolean;
  private readonly origins: ReadonlySet<string>;
  private readonly toIdentity: BoundHook<[unknown, Exchange], IdentityInput> | undefined;
  private readonly sharedOutcomes: WeakMap<object, SharedOutcome>;
  private readonly usualChallenge: string;
  private readonly givenChallenges = new WeakMap<Exchange, string | undefined>();
  private hasWarned = false;

  constructor(
    private readonly strategy: PassportStrategyLike,
    private readonly options: PassportSchemeOptions<unknown>,
    private readonly context: BuiltInContext,
  ) {
    this.cannotBeGuessed = strategy.name === 'jwt';
    this.strategyKind = isLoginStrategy(strategy) ? 'login' : 'other';
    this.isBearer = strategy.name === 'jwt' || strategy.name === 'bearer';
    const extract = extractorOf(strategy);
    this.mayReadBody = extract
      ? !openApiOf(extract)
      : !HEADER_STRATEGIES.includes(strategy.name ?? '');
    this.origins = originsOf(options, context);
    this.toIdentity = options.identity && context.boot.hook(options.identity, 'identity');
    this.sharedOutcomes = sharedOutcomesOf(strategy);
    this.usualChallenge =
      options.challenge ??
      formatChallenge(this.isBearer ? 'Bearer' : context.name, { realm: 'api' });
  }

  get openApi(): Scheme['openApi'] {
    const { name = '' } = this.strategy;
    const extract = extractorOf(this.strategy);
    if (this.options.openApi) return this.options.openApi;
    if (extract) return openApiOf(extract);
    return NAMED_HTTP_SCHEMES.includes(name) ? { type: 'http', scheme: name } : undefined;
  }

  async authenticate(exchange: ExchangeBase): Promise<SchemeResult> {
    const lines = exchange.credentials('authorization');
    if (lines.length > 1) return rejected('more than one credential was sent', 400);
    if ((lines[0]?.length ?? 0) > MAX_CREDENTIAL_LENGTH)
      return rejected(`the credential is longer than ${MAX_CREDENTIAL_LENGTH} characters`);
    exchange.dependencies.noteSecret(lines[0]?.split(' ').at(-1));

    if (exchange.pendingBody && this.mayReadBody) await exchange.readBody();
    const request = exchange.guardRequest();
    // What a strategy reads is not known, so it is shown nothing that another site can make a browser send.
    const hidesCredentials = hasBrowserCredential(exchange) && isCrossSite(exchange, this.origins);
    const view = hidesCredentials ? withoutBrowserCredentials(request) : request;
    const outcome = await this.run(exchange, request, view);

    switch (outcome.kind) {
      case 'pass':
        return ABSENT;
      case 'redirect':
        return { kind: 'absent', redirect: outcome.url };
      case 'error':
        return rejectionOfProvider(outcome.error);
      case 'success':
        return this.identified(outcome, view, exchange);
      case 'fail':
        if (hidesCredentials && !this.isBearer && isRememberedByBrowsers(lines[0]))
          return crossSiteRejection(exchange);
        this.givenChallenges.set(exchange, challengeIn(outcome));
        if (!isCredentialMissing(outcome, this.strategy, view, exchange))
          return rejectionOf(outcome, exchange);
        return hidesCredentials ? { kind: 'absent', note: crossSiteReason(exchange) } : ABSENT;
    }
  }

  challenge(exchange: Exchange, { status }: Refusal): string | undefined {
    return status === 403 ? undefined : (this.givenChallenges.get(exchange) ?? this.usualChallenge);
  }

  private async run(exchange: ExchangeBase, request: object, view: object): Promise<Outcome> {
    const { authenticateOptions: given } = this.options;
    const options =
      typeof given === 'function' ? ((await given(exchange)) as object | undefined) : given;
    const hidden = view === request ? undefined : Object.getOwnPropertyNames(view);
    const outcome = await runStrategy(this.strategy, view, options ?? {});

    // What the strategy has set has to reach the handler.
    if (hidden)
      for (const name of Object.keys(view))
        if (!hidden.includes(name)) Reflect.set(request, name, Reflect.get(view, name));
    if (!hidden && options === undefined)
      this.sharedOutcomes.set(request, {
        outcome,
        stillHolds: watchForChanges(request, extractorOf(this.strategy)),
      });
    return outcome;
  }

  private async identified(
    { user, info }: Outcome & { kind: 'success' },
    view: object,
    exchange: ExchangeBase,
  ): Promise<SchemeResult> {
    if (!user) return rejected('the strategy gave no user');
    Reflect.set(exchange.request as object, 'authInfo', info);
    const identity = this.toIdentity
      ? toIdentity(await this.toIdentity(exchange, user, exchange))
      : defaultIdentity(user, () => this.warnOfUnnamedUser());
    const mayOutlastToken = !exchange.response || exchange.endpoint.isEventStream;
    const expiresAt = mayOutlastToken ? expiryOf(this.strategy, view, exchange, user) : undefined;
    return { kind: 'identified', identity, user, expiresAt };
  }

  private warnOfUnnamedUser(): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    new Logger('Access').warn(
      `The user of scheme "${this.context.name}" has no id that is known, so each request counts as a new caller. Set the identity option.`,
    );
  }
}

/** `passport-oauth2` reports these as errors, though anyone can cause them with a made-up callback. Others are thrown on. */
function rejectionOfProvider(error: unknown): SchemeResult {
  const isRefusal =
    error instanceof Error && ['TokenError', 'AuthorizationError'].includes(error.name);
  if (isRefusal) return rejected('the provider refused the sign-in');
  throw error;
}

/**
 * Runs a Passport strategy, unchanged: one that is registered under a name, as `@nestjs/passport`
 * does, or an instance. `request.user` is set to what its `validate` returned.
 *
 * @example
 * AccessModule.forRoot({ schemes: { jwt: passportScheme('jwt') } })
 */
export function passportScheme<User = Record<string, unknown>>(
  source: string | PassportStrategyLike,
  options: PassportSchemeOptions<User> = {},
): SchemeFactory {
  const { recipe } = builtInScheme(passportOptions, options, (settings, context) => {
    const { boot } = context;
    // Passport has no public way to ask whether a name is registered.
    const registry = passport as unknown as {
      _strategy(name: string): PassportStrategyLike | undefined;
    };
    if (typeof source === 'function')
      throw new OptionError('it was given a class.', "Give the strategy's name, or an instance.");
    const strategy = typeof source === 'string' ? registry._strategy(source) : source;
    if (typeof strategy?.authenticate !== 'function') {
      boot.problem(
        'GATEHOUSE_UNKNOWN_STRATEGY',
        `asks for the Passport strategy "${typeof source === 'string' ? source : typeof source}", which is not registered.`,
        'Add its class to the providers of a module. A strategy that is request-scoped, or has a request-scoped ' +
          'dependency, is never built at boot and so never registers: get that dependency with ModuleRef in validate().',
      );
    }

    return new PassportScheme(
      strategy ?? { authenticate: noop },
      settings as PassportSchemeOptions<unknown>,
      context,
    );
  });
  return new SchemeFactory({
    ...recipe,
    appCode: typeof source === 'string' ? source : source?.constructor,
  });
}
