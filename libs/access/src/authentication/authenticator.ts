import { Inject, Injectable, Logger, type HttpException } from '@nestjs/common';
import {
  andThen,
  appended,
  ContextStorage,
  FloodFilter,
  isThenable,
  joinIdentities,
  listOf,
  NONE,
  outcomeOfError,
  serviceUnavailable,
  toSchemeIdentity,
  unwatched,
  within,
  type Awaitable,
  type BootContext,
  type BoundHook,
  type Exchange,
  type ExchangeBase,
  type Principal,
} from '../../../core/src/index.js';
import { ACCESS_OPTIONS } from '../contracts/options.js';
import { rejectionFor, type SchemeResult } from '../contracts/scheme.js';
import type { AccessSettings } from '../contracts/settings.js';
import { Authorizer } from '../rules/authorizer.js';
import { defaultSchemesOf, unlessExplicitOnly } from './default-schemes.js';
import { DevBypass } from './dev-bypass.js';
import { enricherOf, type Enrich } from './enricher.js';
import { attemptsOf, attemptsSlot, SchemeRunner, type Attempt } from './scheme-runner.js';
import { isExplicitOnly, Schemes, type NamedScheme } from './schemes.js';

/** Runs schemes, and turns what they find into the principal. */
@Injectable()
export class Authenticator {
  /** Only the testing kit sets this. It gives a caller to use in place of any credential. */
  testCallerFor:
    | ((
        exchange: ExchangeBase,
        schemes: readonly NamedScheme[],
      ) => { principal: Principal; user: unknown } | undefined)
    | undefined;
  /** Empty when a selector chooses them. */
  defaults: readonly NamedScheme[] = [];
  select: BoundHook<[Exchange], string | readonly string[]> | undefined;
  private readonly logger = new Logger('Access');
  private enrich: Enrich | undefined;
  private runner!: SchemeRunner;
  private timeout = 0;

  constructor(
    @Inject(ACCESS_OPTIONS) private readonly options: AccessSettings,
    private readonly schemes: Schemes,
    private readonly bypass: DevBypass,
    private readonly authorizer: Authorizer,
    private readonly flood: FloodFilter,
    private readonly context: ContextStorage,
  ) {}

  setUp(boot: BootContext, timeout: number): void {
    const { defaultSchemes } = this.options;
    this.timeout = timeout;
    this.runner = new SchemeRunner(this.schemes, this.flood, timeout);
    if (typeof defaultSchemes === 'function') this.select = boot.hook(defaultSchemes, 'select');
    else this.defaults = defaultSchemesOf(defaultSchemes, this.schemes, boot);

    this.enrich = enricherOf(this.options, this.authorizer.memo, this.context, timeout, boot);
  }

  /** Sets the principal, if there is one. Throws 503 if that cannot be known. */
  authenticate(
    exchange: ExchangeBase,
    named: readonly NamedScheme[] | undefined,
    merge: boolean,
  ): Awaitable<void> {
    const { carrier } = exchange;
    if (!named && carrier?.principal) {
      exchange.hasGuessableCredential = carrier.hasGuessableCredential;
      return exchange.identify(carrier.principal, carrier.user);
    }
    return named || !this.select
      ? this.runAll(exchange, named ?? this.defaults, merge)
      : this.runChosen(exchange, merge);
  }

  private runChosen(exchange: ExchangeBase, merge: boolean): Awaitable<void> {
    return andThen(within(this.timeout, this.select!(exchange, exchange)), (names) => {
      // The name may come from the request. One that is not known identifies nobody.
      const chosen = listOf(names)
        .flatMap((name) => this.schemes.byName.get(name) ?? [])
        .filter((scheme) => this.mayBeChosen(scheme, exchange))
        .map(unlessExplicitOnly);
      return this.runAll(exchange, chosen, merge);
    });
  }

  private mayBeChosen(scheme: NamedScheme, exchange: ExchangeBase): boolean {
    if (!isExplicitOnly(scheme) || (scheme.shape.mayBeChosen && !scheme.options.explicitOnly))
      return true;
    const line = `defaultSchemes has chosen the scheme "${scheme.name}", which is explicitOnly and so was left out.`;
    if (this.flood.admits('warn', line, exchange)) this.logger.warn(line);
    return false;
  }

  private runAll(
    exchange: ExchangeBase,
    schemes: readonly NamedScheme[],
    merge: boolean,
  ): Awaitable<void> {
    attemptsSlot.set(exchange, NONE);
    exchange.dependencies.noteSchemes();
    const testCaller = this.testCallerFor?.(exchange, schemes);
    if (testCaller) return exchange.identify(testCaller.principal, testCaller.user);
    return this.runRest(exchange, schemes, merge, NONE);
  }

  /** Runs the schemes that have no attempt yet, until one has identified the caller. With `merge`, it runs all. */
  private runRest(
    exchange: ExchangeBase,
    schemes: readonly NamedScheme[],
    merge: boolean,
    attempts: readonly Attempt[],
  ): Awaitable<void> {
    const { length } = attempts;
    if (length === schemes.length || (length > 0 && !merge && attempts[length - 1]!.principal))
      return this.conclude(exchange, attempts);
    const attempt = exchange.shared
      ? this.runOnce(exchange, schemes[length]!)
      : this.runner.run(exchange, schemes[length]!);
    return isThenable(attempt)
      ? this.runRestLater(exchange, schemes, merge, attempts, attempt)
      : this.runRest(exchange, schemes, merge, noteAttempt(exchange, attempts, attempt));
  }

  private runRestLater(
    exchange: ExchangeBase,
    schemes: readonly NamedScheme[],
    merge: boolean,
    attempts: readonly Attempt[],
    pending: Promise<Attempt>,
  ): Promise<void> {
    return pending.then((attempt) =>
      this.runRest(exchange, schemes, merge, noteAttempt(exchange, attempts, attempt)),
    );
  }

  private runOnce(exchange: ExchangeBase, scheme: NamedScheme): Awaitable<Attempt> {
    return once(exchange, scheme, () => this.runner.run(exchange, scheme));
  }

  private conclude(exchange: ExchangeBase, attempts: readonly Attempt[]): Awaitable<void> {
    let principal: Principal | undefined;
    let user: unknown;
    let broken: Attempt | undefined;
    for (const attempt of attempts) {
      const { result } = attempt;
      if (attempt.error !== undefined) broken = attempt;
      if (result.kind !== 'absent') exchange.dependencies.noteCredential();
      if (result.kind !== 'identified' || isOfAnotherIssuer(attempt.principal!, principal))
        continue;
      // The principal is copied, because the app may add to `request.user` and other requests share
      // the original.
      principal = principal
        ? joinIdentities([...principal.identities, ...attempt.principal!.identities])
        : { ...attempt.principal! };
      user ??= result.user;
      exchange.hasGuessableCredential ||= !attempt.scheme.shape.cannotBeGuessed;
      if (result.expiresAt !== undefined)
        exchange.expiresAt = Math.min(result.expiresAt, exchange.expiresAt ?? Infinity);
    }

    if (!principal) {
      if (broken)
        throw unavailable(
          exchange,
          `scheme "${broken.scheme.name}": ${broken.error}`,
          broken.cause,
        );
      const developer = exchange.dependencies.hasCredential
        ? undefined
        : this.bypass.principalFor(exchange);
      return exchange.identify(
        developer,
        developer && (this.options.devBypass?.user.user ?? developer),
      );
    }
    exchange.trace?.('gatehouse.scheme', principal.scheme);
    if (!this.enrich) return exchange.identify(principal, user ?? principal);
    return this.identifyEnriched(exchange, principal, user);
  }

  private async identifyEnriched(
    exchange: ExchangeBase,
    plain: Principal,
    user: unknown,
  ): Promise<void> {
    let principal: Principal;
    exchange.user = user ?? plain;
    try {
      const { identities } = unwatched(plain);
      const key = `enrich ${identities.map((it) => it.scheme).join()}`;
      const extra = await once(exchange, key, () => this.enrich!(plain, exchange));
      principal = extra
        ? joinIdentities(identities, toSchemeIdentity({ ...extra, id: plain.id }, plain.scheme))
        : plain;
    } catch (error) {
      exchange.user = undefined;
      const rejection = rejectionFor(error, exchange);
      if (rejection) return this.takeBackIdentities(exchange, rejection);
      this.runner.logFailure('enrich failed', error, exchange);
      throw unavailable(exchange, 'enrich threw', error);
    }
    exchange.identify(principal, user ?? principal);
  }

  /** `enrich` has refused the caller, so the credentials that identified them count as rejected. */
  private takeBackIdentities(exchange: ExchangeBase, rejection: SchemeResult): void {
    const rejectIfUsed = (attempt: Attempt) =>
      attempt.principal ? this.runner.attemptOf(exchange, attempt.scheme, rejection) : attempt;
    attemptsSlot.set(exchange, attemptsOf(exchange).map(rejectIfUsed));
    exchange.hasGuessableCredential = false;
    exchange.identify(undefined, undefined);
  }
}

function noteAttempt(
  exchange: ExchangeBase,
  earlier: readonly Attempt[],
  attempt: Attempt,
): readonly Attempt[] {
  return attemptsSlot.set(exchange, appended(earlier, attempt));
}

/** Joining such an identity would pass its claims off as those of the first issuer. */
function isOfAnotherIssuer({ issuer }: Principal, joined: Principal | undefined): boolean {
  if (issuer === undefined || !joined) return false;
  return joined.identities.some((it) => it.issuer !== undefined && it.issuer !== issuer);
}

/** The resolvers of one GraphQL request share the work. */
function once<T>({ shared }: ExchangeBase, key: unknown, work: () => T): T {
  if (!shared) return work();
  if (!shared.has(key)) shared.set(key, work());
  return shared.get(key) as T;
}

function unavailable(exchange: ExchangeBase, reason: string, cause: unknown): HttpException {
  exchange.trace?.('gatehouse.decision', 'error');
  const error = serviceUnavailable(cause);
  exchange.outcome.noteError(error, { ...outcomeOfError(error), reasons: [reason] });
  return error;
}
