import { Logger } from '@nestjs/common';
import {
  andThen,
  authenticationOf,
  ExchangeBase,
  FloodFilter,
  isThenable,
  joinIdentities,
  messageOf,
  NONE,
  noteAuthentication,
  Slot,
  toSchemeIdentity,
  within,
  type Awaitable,
  type Principal,
} from '../../../core/src/index.js';
import { safeTrace, withoutSecret } from '../contracts/safe-trace.js';
import {
  ABSENT,
  rejected,
  rejectionFor,
  type Scheme,
  type SchemeResult,
} from '../contracts/scheme.js';
import { lastCredential } from './credential.js';
import { principalForUser } from './own-user.js';
import { Schemes, type NamedScheme } from './schemes.js';

/** The result of running one scheme for a request. */
export interface Attempt {
  readonly scheme: NamedScheme;
  readonly result: SchemeResult;
  readonly principal?: Principal;
  /** Set if the scheme threw or timed out. */
  readonly error?: string;
  readonly cause?: unknown;
}

export const attemptsSlot = new Slot<readonly Attempt[]>();

/** A call that has taken over its caller has the attempts that found them. */
export function attemptsOf(exchange: ExchangeBase): readonly Attempt[] {
  return attemptsSlot.get(exchange) ?? (exchange.parent ? attemptsOf(exchange.parent) : NONE);
}

function principalOf(
  scheme: NamedScheme,
  result: SchemeResult & { kind: 'identified' },
): Principal {
  const { identity, authentication } = result;
  const known = scheme.principals.get(identity);
  // Two sessions of one user may have one identity object.
  if (known && (!authentication || authenticationOf(known.identities[0]!) === authentication))
    return known;

  const principal = joinIdentities([toSchemeIdentity(identity, scheme.name)]);
  if (authentication) noteAuthentication(principal.identities[0]!, authentication);
  if (Object.isFrozen(identity)) scheme.principals.set(identity, principal);
  return principal;
}

function authenticateLater(instance: Promise<Scheme>, exchange: ExchangeBase) {
  return instance.then((it) => it.authenticate(exchange));
}

/** Runs one scheme and its `user` option within the time limit. Whatever happens becomes an `Attempt`. */
export class SchemeRunner {
  private readonly logger = new Logger('Access');

  constructor(
    private readonly schemes: Schemes,
    private readonly flood: FloodFilter,
    private readonly timeout: number,
  ) {}

  run(exchange: ExchangeBase, scheme: NamedScheme): Awaitable<Attempt> {
    try {
      const instance = scheme.get(exchange);
      if (scheme.loadUser) lastCredential.set(exchange, undefined);
      const result = isThenable(instance)
        ? authenticateLater(instance, exchange)
        : instance.authenticate(exchange);
      return isThenable(result) || scheme.loadUser
        ? this.finish(exchange, scheme, result)
        : this.attemptOf(exchange, scheme, result);
    } catch (error) {
      return this.attemptAfterError(exchange, scheme, error);
    }
  }

  private finish(
    exchange: ExchangeBase,
    scheme: NamedScheme,
    result: Awaitable<SchemeResult>,
  ): Awaitable<Attempt> {
    const attempt = andThen(result, (it) =>
      this.withUser(exchange, this.attemptOf(exchange, scheme, it)),
    );
    if (!isThenable(attempt)) return attempt;
    return Promise.resolve(within(this.timeout, attempt)).catch((error: unknown) =>
      this.attemptAfterError(exchange, scheme, error),
    );
  }

  private withUser(exchange: ExchangeBase, attempt: Attempt): Awaitable<Attempt> {
    const { scheme, result, principal } = attempt;
    if (!scheme.loadUser || !principal || result.kind !== 'identified') return attempt;
    const credential = lastCredential.get(exchange);
    return andThen(
      scheme.loadUser(exchange, principalForUser(principal), exchange, credential),
      (user) =>
        user === undefined || user === null || user === false
          ? this.attemptOf(exchange, scheme, rejected('the user option found no user'))
          : { ...attempt, result: { ...result, user } },
    );
  }

  attemptOf(exchange: ExchangeBase, scheme: NamedScheme, result: SchemeResult): Attempt {
    switch (result?.kind) {
      case 'absent':
        return { scheme, result, principal: undefined };
      case 'rejected':
        return {
          scheme,
          result: { ...result, reason: this.schemes.failed(scheme.name, exchange, result.reason) },
        };
      case 'identified':
        scheme.warnIfCrossSite?.(exchange);
        return { scheme, result, principal: principalOf(scheme, result) };
      default:
        throw new TypeError(
          "authenticate() must return a result of kind 'absent', 'rejected' or 'identified'",
        );
    }
  }

  private attemptAfterError(exchange: ExchangeBase, scheme: NamedScheme, error: unknown): Attempt {
    const rejection = scheme.refusesByThrowing && rejectionFor(error, exchange);
    if (rejection) return this.attemptOf(exchange, scheme, rejection);
    this.logFailure(`The scheme "${scheme.name}" failed`, error, exchange);
    return {
      scheme,
      result: ABSENT,
      cause: error,
      error: this.schemes.failed(
        scheme.name,
        exchange,
        `threw: ${withoutSecret(messageOf(error), exchange)}`,
      ),
    };
  }

  logFailure(what: string, error: unknown, exchange: ExchangeBase): void {
    const isAboutBody = exchange.pendingBody?.failure !== undefined;
    if (!isAboutBody && this.flood.admits('error', what, exchange))
      this.logger.error(`${what} [${exchange.id}]`, safeTrace(error, exchange));
  }
}
