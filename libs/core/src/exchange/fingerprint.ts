import { digest } from '../util/text.js';
import type { Principal } from './principal.js';

/** These describe one token and not its holder, so a renewed token is the same caller. */
const PER_TOKEN = new Set('exp iat nbf jti nonce at_hash c_hash uti aio rh'.split(' '));

const known = new WeakMap<object, string>();

const lossless = (_key: string, value: unknown) => {
  if (typeof value === 'bigint') return `${value}n`;
  return value instanceof Map || value instanceof Set ? [...value] : value;
};

/**
 * What a stored response or decision is filed under. An id is not enough: two schemes or issuers
 * may hand out the same one, and one user may hold tokens for two tenants or with fewer scopes.
 * Claims that cannot be written as JSON give `undefined`, and nothing is stored for that caller.
 */
export function fingerprintOf(principal: Principal): string | undefined {
  const { id, scheme, roles, scopes, claims, identities } = principal;
  let fingerprint = known.get(identities);
  if (fingerprint) return fingerprint;

  const lasting = Object.entries(claims).filter(([name]) => !PER_TOKEN.has(name));
  const ids = identities.map((identity) => [identity.scheme, identity.id]);
  try {
    fingerprint = digest(JSON.stringify([scheme, id, ids, roles, scopes, lasting], lossless));
  } catch {
    return undefined;
  }
  known.set(identities, fingerprint);
  return fingerprint;
}
