import type { JWTPayload } from 'jose';
import { isRecord, listOf, orUndefined } from '../../../core/src/index.js';
import { endsCanonically } from '../shared/encoding.js';

/** The options of jose's `jwtVerify` that the package uses. Times are in seconds. */
export interface TokenChecks {
  readonly algorithms: string[];
  readonly issuer: string | string[] | undefined;
  readonly audience: string[] | undefined;
  readonly typ: string | undefined;
  readonly requiredClaims: 'exp'[];
  readonly clockTolerance: number;
  readonly maxTokenAge: number | undefined;
}

/** Node puts this in the place of bytes that are not UTF-8, which jose refuses. */
const REPLACEMENT = '\uFFFD';

/**
 * The claims of a token that passes the checks beyond doubt, at a third of jose's cost. It refuses nothing: for any
 * other token it gives `undefined`, and jose decides.
 */
export function plainlyValidClaims(
  payload: string,
  type: string | undefined,
  { issuer, audience, typ, clockTolerance, maxTokenAge }: TokenChecks,
): JWTPayload | undefined {
  if (maxTokenAge !== undefined || (typ !== undefined && typ !== type)) return undefined;
  const json = Buffer.from(payload, 'base64url').toString();
  if (!endsCanonically(payload) || json.includes(REPLACEMENT)) return undefined;
  const claims = orUndefined((): unknown => JSON.parse(json));
  if (!isRecord(claims)) return undefined;

  const now = Math.floor(Date.now() / 1000);
  const { iss, aud, exp, nbf = now, iat = now } = claims;
  const isCurrent =
    typeof exp === 'number' &&
    exp > now &&
    typeof nbf === 'number' &&
    nbf <= now + clockTolerance &&
    typeof iat === 'number';
  const isForUs =
    (issuer === undefined || listOf<unknown>(issuer).includes(iss)) &&
    (audience === undefined || listOf(aud).some((it) => audience.includes(it as string)));
  return isCurrent && isForUs ? claims : undefined;
}
