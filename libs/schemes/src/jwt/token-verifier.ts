import { decodeProtectedHeader, errors, jwtVerify, type JWTPayload } from 'jose';
import {
  expired,
  rejected,
  type BuiltInContext,
  type SchemeResult,
} from '../../../access/src/index.js';
import {
  andThen,
  attempt,
  IF_FROM_ENVIRONMENT,
  listOf,
  orUndefined,
  type Awaitable,
  type BoundHook,
  type Exchange,
} from '../../../core/src/index.js';
import { claimAt, deepFreeze, identityMapper } from '../shared/claims.js';
import { describeMismatch, mismatchOfClaim, shown } from '../shared/mismatch.js';
import { VerifiedCache } from '../shared/verified-cache.js';
import { keySourceOf, type Candidates, type KeySource } from './key-source.js';
import type { TokenChecks } from './plain-claims.js';
import type { JwtSettings } from './settings.js';
import { isWellFormedToken } from './token-form.js';
import { claimedIssuerOf, isSameTrust, trustOf, type Trust } from './trusted-issuers.js';
import { verifyAtOnce } from './verify-at-once.js';

/** An issuer whose clock is a little ahead makes tokens that are not valid yet. */
const USUAL_SKEW = 5000;

const EXPIRED = expired('the token has expired');
const MALFORMED = 'the token is malformed';

const REASONS: Record<string, string> = {
  ERR_JOSE_ALG_NOT_ALLOWED: 'the algorithm is not allowed',
  ERR_JWS_SIGNATURE_VERIFICATION_FAILED: 'the signature is wrong',
  ERR_JWKS_NO_MATCHING_KEY: 'the signing key is not known',
};
const CLAIM_REASONS: Record<string, string> = {
  aud: 'the audience is wrong',
  iss: 'the issuer is wrong',
  nbf: 'the token is not valid yet',
  typ: 'the token type is wrong',
};

/**
 * The reason is in the package's own words, since some of jose's messages quote the token's header.
 */
function reasonOf(error: errors.JOSEError): string {
  if (!(error instanceof errors.JWTClaimValidationFailed)) return REASONS[error.code] ?? MALFORMED;
  if (error.reason === 'missing') return `the "${error.claim}" claim is missing`;
  return CLAIM_REASONS[error.claim] ?? `the "${error.claim}" claim is not valid`;
}

interface Verified {
  readonly result: SchemeResult;
  readonly until: number;
  readonly trust: Trust | undefined;
  readonly keysAreCurrent: Candidates['areCurrent'];
}

/** Verifies tokens, and remembers those that pass for as long as both they and their key last. */
export class TokenVerifier {
  private readonly keys: KeySource;
  private readonly checks: TokenChecks;
  private readonly tolerance: number;
  private readonly maxAge: number;
  private readonly required: [string, readonly unknown[]][];
  private readonly toIdentity: ReturnType<typeof identityMapper>;
  private readonly verified: VerifiedCache<Verified> | undefined;

  private readonly checkIssuer: BoundHook<[string, Exchange], unknown> | undefined;

  constructor(
    private readonly options: JwtSettings,
    context: BuiltInContext,
  ) {
    const { boot } = context;
    if (typeof options.issuer === 'function')
      this.checkIssuer = boot.hook(options.issuer, 'issuer');
    const accepted = (name: 'issuer' | 'audience') => {
      const value = options[name];
      const isLeftToFunction = this.checkIssuer && (name === 'issuer' || !(name in options));
      if (value === false || isLeftToFunction) return undefined;
      const values = listOf(value as string | readonly string[] | undefined);
      if (values.length === 0 || !values.every((it) => typeof it === 'string' && it !== '')) {
        context.problem(
          `its ${name} is not set.`,
          `${IF_FROM_ENVIRONMENT} To switch the check off, use ${name}: false.`,
        );
      }
      return [...values];
    };
    const [issuer, audience] = [accepted('issuer'), accepted('audience')];
    this.keys = keySourceOf(options, context);
    const { clockTolerance, maxTokenAge } = options;
    this.tolerance = clockTolerance ?? 0;
    this.maxAge = maxTokenAge ?? Infinity;
    this.checks = {
      issuer,
      audience,
      algorithms: this.keys.algorithms,
      typ: options.type,
      requiredClaims: options.requireExpiry === false ? [] : ['exp'],
      clockTolerance: (clockTolerance === undefined ? USUAL_SKEW : this.tolerance) / 1000,
      maxTokenAge: maxTokenAge === undefined ? undefined : this.maxAge / 1000,
    };
    this.required = Object.entries(options.requireClaims ?? {}).map(([name, value]) => [
      name,
      listOf<unknown>(value),
    ]);
    this.toIdentity = identityMapper(options.claims);

    const max = options.cacheSize ?? 10_000;
    this.verified = max > 0 ? new VerifiedCache(max) : undefined;
  }

  verify(token: string, exchange: Exchange): Awaitable<SchemeResult> {
    const known = this.verified?.get(token);
    if (!known && !isWellFormedToken(token)) return rejected(MALFORMED);
    return this.checkIssuer
      ? this.verifyIfTrusted(token, known, exchange)
      : this.verifyWith(token, known, undefined);
  }

  /** The app is asked about remembered tokens too, so that a tenant which it has removed is refused at once. */
  private verifyIfTrusted(
    token: string,
    known: Verified | undefined,
    exchange: Exchange,
  ): Awaitable<SchemeResult> {
    const issuer = known?.trust?.issuer ?? claimedIssuerOf(token);
    if (issuer === undefined) return rejected('the token names no issuer');
    return andThen(this.checkIssuer!(exchange, issuer, exchange), (answer) => {
      const trust = trustOf(issuer, answer, this.options);
      return trust
        ? this.verifyWith(token, known, trust)
        : { ...rejected('the issuer is not trusted'), detail: `got ${shown(issuer)}` };
    });
  }

  private verifyWith(
    token: string,
    known: Verified | undefined,
    trust: Trust | undefined,
  ): Awaitable<SchemeResult> {
    const now = Date.now();
    const stillHolds =
      known && now < known.until && isSameTrust(known.trust, trust) && known.keysAreCurrent(now);
    return stillHolds ? known.result : this.verifyAfresh(token, trust);
  }

  private verifyAfresh(token: string, trust: Trust | undefined): Awaitable<SchemeResult> {
    let candidates: Candidates;
    return attempt(
      () =>
        andThen(this.keys.keysFor(token, trust), (found) => {
          const { keys } = (candidates = found);
          const checks = this.checksFor(trust);
          return verifyAtOnce(token, keys, checks) ?? verifyInThreadPool(token, keys, checks);
        }),
      (claims) => this.accept(token, claims, candidates, trust),
      (error) => {
        if (error instanceof errors.JWTExpired) return EXPIRED;
        if (!(error instanceof errors.JOSEError)) throw error;
        return { ...rejected(reasonOf(error)), detail: this.detailOf(error, token, trust) };
      },
    );
  }

  /** For a token whose signature and registered claims are right. */
  private accept(
    token: string,
    claims: JWTPayload,
    candidates: Candidates,
    trust: Trust | undefined,
  ): SchemeResult {
    candidates.noteVerified?.();
    for (const [name, values] of this.required) {
      const actual = claimAt(claims, name);
      if (!listOf(actual).some((it) => values.includes(it)))
        return {
          ...rejected(`the "${name}" claim is not as required`),
          detail: describeMismatch(values, actual),
        };
    }
    const identity = this.toIdentity(claims);
    if (!identity) {
      const detail = `it has the claims ${shown(Object.keys(claims))}, so name one in claims.id`;
      return { ...rejected('the token names no subject'), detail };
    }

    const end =
      Math.min((claims.exp ?? Infinity) * 1000, (claims.iat ?? 0) * 1000 + this.maxAge) +
      this.tolerance;
    // jose has one tolerance for both ends, and the usual skew is for the start alone.
    if (Date.now() >= end) return EXPIRED;
    const expiresAt = end === Infinity ? undefined : end;
    const result: SchemeResult = {
      kind: 'identified',
      identity: deepFreeze(trust ? { ...identity, issuer: trust.issuer } : identity),
      expiresAt,
    };
    this.verified?.set(token, {
      result,
      until: end,
      trust,
      keysAreCurrent: candidates.areCurrent,
    });
    return result;
  }

  private checksFor(trust: Trust | undefined): TokenChecks {
    if (!trust) return this.checks;
    const audience = trust.audiences.length > 0 ? [...trust.audiences] : this.checks.audience;
    return { ...this.checks, issuer: trust.issuer, audience };
  }

  private detailOf(
    error: errors.JOSEError,
    token: string,
    trust: Trust | undefined,
  ): string | undefined {
    const { issuer, audience, algorithms, typ } = this.checksFor(trust);
    const header = () => orUndefined(() => decodeProtectedHeader(token));
    if (error instanceof errors.JOSEAlgNotAllowed)
      return describeMismatch(algorithms, header()?.alg);
    if (error instanceof errors.JWKSNoMatchingKey) return `got the key id ${shown(header()?.kid)}`;
    if (!(error instanceof errors.JWTClaimValidationFailed)) return undefined;
    if (error.claim === 'typ') return describeMismatch(typ, header()?.typ);
    if (error.claim === 'nbf' && error.reason === 'check_failed')
      return `it is valid in ${Math.ceil(error.payload.nbf! - Date.now() / 1000)} seconds, so compare the clocks`;
    return mismatchOfClaim(error, { iss: issuer, aud: audience });
  }
}

async function verifyInThreadPool(
  token: string,
  keys: Candidates['keys'],
  checks: TokenChecks,
): Promise<JWTPayload> {
  for (const key of keys) {
    try {
      return (await jwtVerify(token, key, checks)).payload;
    } catch (error) {
      if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
    }
  }
  throw new errors.JWSSignatureVerificationFailed();
}
