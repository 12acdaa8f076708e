import { decodeProtectedHeader, errors, type JWSHeaderParameters } from 'jose';
import { orUndefined } from '../../../core/src/index.js';
import { endsCanonically } from '../shared/encoding.js';

const COMPACT_JWS = /^[\w-]+={0,2}\.[\w-]+={0,2}\.[\w-]+={0,2}$/;

/** AWS's load balancer pads its tokens, and names itself as the `signer` in their header. */
function isFromLoadBalancer(token: string): boolean {
  return orUndefined(() => decodeProtectedHeader(token).signer) !== undefined;
}

/**
 * Whether a token is spelled in its one right way. The signature is the only part that could be respelled
 * unnoticed, so the signed parts decide whether it has to be padded.
 */
export function isWellFormedToken(token: string): boolean {
  if (!COMPACT_JWS.test(token)) return false;
  const start = token.lastIndexOf('.') + 1;
  if (!token.includes('=')) return endsCanonically(token.slice(start));
  const signature = token.slice(start).replace(/=+$/, '');
  const padding = token.length - start - signature.length;
  const isPadded =
    token.lastIndexOf('=', start) !== -1 || (padding > 0 && isFromLoadBalancer(token));
  return (
    padding === (isPadded ? (4 - (signature.length % 4)) % 4 : 0) && endsCanonically(signature)
  );
}

/** Throws unless the token names one of `algorithms`. */
export function headerOf(token: string, algorithms: readonly string[]): JWSHeaderParameters {
  const header = orUndefined(() => decodeProtectedHeader(token));
  if (!header) throw new errors.JWSInvalid();
  if (!algorithms.includes(header.alg!)) throw new errors.JOSEAlgNotAllowed();
  return header;
}
