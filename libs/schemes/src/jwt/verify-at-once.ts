// jose checks signatures with WebCrypto, which sends each to the thread pool. For HMAC and for an RSA key of a usual
// size, that trip costs more than the check. So those are checked here, and jose is asked only about claims that are in doubt.
import { constants, createHmac, createVerify, KeyObject, timingSafeEqual } from 'node:crypto';
import { decodeProtectedHeader, errors, UnsecuredJWT, type CryptoKey, type JWTPayload } from 'jose';
import { orUndefined, withoutStack } from '../../../core/src/index.js';
import { plainlyValidClaims, type TokenChecks } from './plain-claims.js';

type Key = CryptoKey | KeyObject;

/** A larger key or exponent would hold up the event loop for longer than the trip to the thread pool does. */
const RSA_BITS = { least: 2048, most: 4096 };
const USUAL_EXPONENT = 65_537n;

const QUICK_ALGORITHM = /^([HRP]S)(256|384|512)$/;
/** An issuer has one header for each of its keys. */
const MOST_HEADERS = 64;
const LONGEST_KEPT_HEADER = 512;

interface Header {
  readonly alg: string;
  readonly family: 'HS' | 'RS' | 'PS';
  readonly hash: string;
  readonly type: string | undefined;
  /** The header with `none` as its algorithm, under which jose checks the claims and the type without a key. */
  readonly unsecured: string;
}

/** Those of tokens whose signature was right. */
const knownHeaders = new Map<string, Header>();
const quickKeys = new WeakMap<Key, KeyObject | undefined>();

function readHeader(token: string): Header | undefined {
  const { alg, crit, typ } = orUndefined(() => decodeProtectedHeader(token)) ?? {};
  const match = typeof alg === 'string' && crit === undefined && QUICK_ALGORITHM.exec(alg);
  if (!match) return undefined;
  const type = typeof typ === 'string' ? typ : undefined;
  const unsecured = JSON.stringify({ alg: 'none', typ: type });
  return {
    alg,
    family: match[1] as Header['family'],
    hash: `sha${match[2]}`,
    type,
    unsecured: Buffer.from(unsecured).toString('base64url'),
  };
}

function remember(text: string, header: Header): void {
  if (text.length > LONGEST_KEPT_HEADER) return;
  if (knownHeaders.size === MOST_HEADERS) knownHeaders.clear();
  // A slice would keep the whole token in memory.
  knownHeaders.set(Buffer.from(text).toString(), header);
}

function quickFormOf(given: Key): KeyObject | undefined {
  if (quickKeys.has(given)) return quickKeys.get(given);
  const key = given instanceof KeyObject ? given : orUndefined(() => KeyObject.from(given));
  const { modulusLength = 0, publicExponent } = key?.asymmetricKeyDetails ?? {};
  const isUsualRsa =
    key?.type === 'public' &&
    key.asymmetricKeyType === 'rsa' &&
    modulusLength >= RSA_BITS.least &&
    modulusLength <= RSA_BITS.most &&
    publicExponent === USUAL_EXPONENT;
  quickKeys.set(given, isUsualRsa || key?.type === 'secret' ? key : undefined);
  return quickKeys.get(given);
}

/** `undefined` if jose has to say. A token gets at most one RSA check here, however many keys could have signed it. */
function isSignedWith(
  keys: readonly Key[],
  { family, hash }: Header,
  signed: string,
  signature: Buffer,
): boolean | undefined {
  if (family === 'HS') {
    const secrets = keys.map(quickFormOf);
    if (!secrets.every((it) => it?.type === 'secret')) return undefined;
    return secrets.some((secret) => {
      const right = createHmac(hash, secret!).update(signed).digest();
      return right.length === signature.length && timingSafeEqual(right, signature);
    });
  }
  const key = keys.length === 1 ? quickFormOf(keys[0]!) : undefined;
  if (key?.type !== 'public') return undefined;
  const verifier = createVerify(hash).update(signed);
  if (family === 'RS') return verifier.verify(key, signature);
  const { RSA_PKCS1_PSS_PADDING: padding, RSA_PSS_SALTLEN_DIGEST: saltLength } = constants;
  return verifier.verify({ key, padding, saltLength }, signature);
}

/**
 * Gives the claims that `jwtVerify` would give with one of `keys`, or throws its error. It gives `undefined` for a token
 * that it leaves to `jwtVerify`. The token has to be well-formed, and a key from a key set has to be for its algorithm.
 */
export function verifyAtOnce(
  token: string,
  keys: readonly Key[],
  checks: TokenChecks,
): JWTPayload | undefined {
  const [headerEnd, payloadEnd] = [token.indexOf('.'), token.lastIndexOf('.')];
  const text = token.slice(0, headerEnd);
  const known = knownHeaders.get(text);
  const header = known ?? readHeader(token);
  if (!header || !checks.algorithms.includes(header.alg) || token.includes('=')) return undefined;

  const signed = token.slice(0, payloadEnd);
  const signature = Buffer.from(token.slice(payloadEnd + 1), 'base64url');
  const isSigned = isSignedWith(keys, header, signed, signature);
  if (isSigned === undefined) return undefined;
  if (!isSigned) throw withoutStack(() => new errors.JWSSignatureVerificationFailed());
  if (!known) remember(text, header);
  const payload = token.slice(headerEnd + 1, payloadEnd);
  return (
    plainlyValidClaims(payload, header.type, checks) ??
    UnsecuredJWT.decode(`${header.unsecured}.${payload}.`, checks).payload
  );
}
