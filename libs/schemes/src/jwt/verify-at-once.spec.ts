import {
  constants,
  createHmac,
  createPublicKey,
  createSecretKey,
  randomBytes,
  sign,
} from 'node:crypto';
import fc from 'fast-check';
import { errors, importJWK, jwtVerify } from 'jose';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { alterationsOf } from '../../../../test/support/alter.js';
import { keyPair } from '../../../../test/support/key-pair.js';
import { isWellFormedToken } from './token-form.js';
import { verifyAtOnce } from './verify-at-once.js';

const NOW = 1_800_000_000;
const ALGORITHMS = ['HS', 'RS', 'PS'].flatMap((it) => [256, 384, 512].map((bits) => it + bits));
const CHECKS = {
  algorithms: ALGORITHMS,
  issuer: ['id'],
  audience: ['api'],
  typ: undefined,
  requiredClaims: ['exp'],
  clockTolerance: 5,
  maxTokenAge: undefined,
};
const CLAIMS = { sub: 'ann', iss: 'id', aud: 'api', exp: NOW + 60 };

const [rsa, otherRsa] = [1, 2].map(() => keyPair('rsa', { modulusLength: 2048 }));
const [secret, otherSecret] = [1, 2].map(() => createSecretKey(randomBytes(64)));

const encode = (it) =>
  Buffer.from(it instanceof Uint8Array ? it : JSON.stringify(it)).toString('base64url');

/** Signs any header and payload, which jose would refuse to do. */
function tokenOf(alg, header, payload, { hmac = secret, pair = rsa, saltLength } = {}) {
  const signed = `${encode({ alg, ...header })}.${typeof payload === 'string' ? payload : encode(payload)}`;
  const bits = Number(alg.slice(2));
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: saltLength ?? bits / 8 };
  const signature = alg.startsWith('HS')
    ? createHmac(`sha${bits}`, hmac).update(signed).digest()
    : sign(`sha${bits}`, Buffer.from(signed), {
        key: pair.privateKey,
        ...(alg.startsWith('PS') && pss),
      });
  return `${signed}.${signature.toString('base64url')}`;
}

async function outcomeOf(verify) {
  try {
    const claims = await verify();
    return claims && { claims };
  } catch (error) {
    if (!(error instanceof errors.JOSEError)) throw error;
    // The caller is told that the token is malformed, whichever of the two it is.
    const code = error.code === 'ERR_JWS_INVALID' ? 'ERR_JWT_INVALID' : error.code;
    return { code, claim: error.claim, reason: error.reason };
  }
}

/** Gives what came of the token, or `undefined` if it is left to jose. */
async function expectAgreement(token, key, checks) {
  if (!isWellFormedToken(token)) return undefined;
  const own = await outcomeOf(() => verifyAtOnce(token, [key], checks));
  if (!own) return undefined;
  expect(own).toEqual(await outcomeOf(async () => (await jwtVerify(token, key, checks)).payload));
  return own.claim ?? own.code ?? 'accepted';
}

const seldom = (usual, ...odd) =>
  fc.oneof({ arbitrary: fc.constant(usual), weight: 5 }, fc.constantFrom(...odd));
const ODD = [undefined, null, true, '', [], {}];
const TIMES = [
  ...ODD,
  String(NOW),
  0,
  -1,
  ...[-61, -6, -5, -1, 0, 0.5, 1, 5, 6].map((it) => NOW + it),
];

const claims = fc.record({
  sub: seldom('ann', 'Zoë', '\uFFFD', '\uD800', ...ODD),
  iss: seldom('id', 'ID', 'other', ['id'], ...ODD),
  aud: seldom('api', 'other', ['other', 'api'], ['other'], [['api']], [1, 'api'], ...ODD),
  exp: seldom(NOW + 60, ...TIMES),
  nbf: seldom(undefined, ...TIMES),
  iat: seldom(NOW, ...TIMES),
});
const json = JSON.stringify(CLAIMS);
const payloads = fc.oneof(
  { arbitrary: claims, weight: 8 },
  fc.constantFrom(
    null,
    [CLAIMS],
    7,
    ...[`\uFEFF${json}`, ` ${json}\n`, json.slice(0, -1), json.replace(/}$/, ',"exp":1}')].map(
      (it) => Buffer.from(it),
    ),
    Buffer.from(json.replace(`${NOW + 60}`, '1e999')),
    Buffer.from(json.replace('{', '{"__proto__":{"nbf":"x"},')),
    Buffer.from(json.replace('ann', 'a\xffn'), 'latin1'),
    ...['A', 'AA', 'B'].map((end) => encode(CLAIMS) + end),
  ),
);
const headers = fc.record({
  typ: seldom('at+jwt', 'JWT', 'application/AT+JWT', 7, ...ODD),
  crit: seldom(undefined, ['b64'], ['other'], []),
  b64: seldom(undefined, true, false),
  kid: seldom(undefined, 'k', 7),
});
const checks = fc.record({
  algorithms: seldom(ALGORITHMS, ['RS256'], ['HS256']),
  issuer: seldom(['id'], undefined, 'id', ['other', 'id']),
  audience: seldom(['api'], undefined, ['other', 'api']),
  typ: seldom(undefined, 'at+jwt', 'application/at+jwt'),
  requiredClaims: seldom(['exp'], []),
  clockTolerance: seldom(5, 0, 60),
  maxTokenAge: seldom(undefined, 60),
});
const signers = seldom({}, { hmac: otherSecret, pair: otherRsa }, { saltLength: 0 });

const keyFor = (alg) => (alg.startsWith('HS') ? secret : rsa.publicKey);
const fromKeySet = new Map();
for (const alg of ALGORITHMS.filter((it) => !it.startsWith('HS')))
  fromKeySet.set(alg, await importJWK(rsa.publicKey.export({ format: 'jwk' }), alg));

beforeEach(() => void vi.useFakeTimers({ now: NOW * 1000 + 500, toFake: ['Date'] }));

describe('a check without the thread pool', () => {
  it('accepts and refuses what jose does, for the same reason', async () => {
    const seen = new Set();
    const cases = fc.record({
      alg: fc.constantFrom(...ALGORITHMS),
      header: headers,
      payload: payloads,
      signer: signers,
      wanted: checks,
      isFromSet: fc.boolean(),
    });
    await fc.assert(
      fc.asyncProperty(cases, async ({ alg, header, payload, signer, wanted, isFromSet }) => {
        const key = (isFromSet && fromKeySet.get(alg)) || keyFor(alg);
        const outcome = await expectAgreement(tokenOf(alg, header, payload, signer), key, wanted);
        seen.add(outcome).add(`${alg} ${outcome}`);
      }),
      { numRuns: 4000 },
    );
    expect([...seen]).toEqual(
      expect.arrayContaining([
        ...ALGORITHMS.map((alg) => `${alg} accepted`),
        ...ALGORITHMS.map((alg) => `${alg} ERR_JWS_SIGNATURE_VERIFICATION_FAILED`),
        ...'iss aud exp nbf iat typ ERR_JWT_INVALID'.split(' '),
      ]),
    );
  });

  it.each(['HS256', 'RS256', 'PS384'])('accepts no changed %s token', async (alg) => {
    const token = tokenOf(alg, {}, CLAIMS);
    expect(await expectAgreement(token, keyFor(alg), CHECKS)).toBe('accepted');
    await fc.assert(
      fc.asyncProperty(alterationsOf(token), async (altered) => {
        expect(await expectAgreement(altered, keyFor(alg), CHECKS)).not.toBe('accepted');
      }),
      { numRuns: 500 },
    );
  });

  it('takes no public key for a secret, and no secret for a public key', () => {
    const pem = rsa.publicKey.export({ type: 'spki', format: 'pem' });
    const confused = tokenOf('HS256', {}, CLAIMS, { hmac: pem });
    expect(verifyAtOnce(confused, [rsa.publicKey], CHECKS)).toBeUndefined();
    expect(verifyAtOnce(tokenOf('RS256', {}, CLAIMS), [secret], CHECKS)).toBeUndefined();
  });

  it('tries each secret, and accepts nothing if there is none', () => {
    const token = tokenOf('HS256', {}, CLAIMS);
    expect(verifyAtOnce(token, [otherSecret, secret], CHECKS)).toEqual(CLAIMS);
    expect(() => verifyAtOnce(token, [], CHECKS)).toThrow(errors.JWSSignatureVerificationFailed);
  });

  it('leaves to the thread pool whatever takes more than one usual RSA check', () => {
    const token = tokenOf('RS256', {}, CLAIMS);
    expect(verifyAtOnce(token, [otherRsa.publicKey, rsa.publicKey], CHECKS)).toBeUndefined();
    for (const options of [{ modulusLength: 1024 }, { modulusLength: 2048, publicExponent: 3 }]) {
      const pair = keyPair('rsa', options);
      const signed = tokenOf('RS256', {}, CLAIMS, { pair });
      expect(verifyAtOnce(signed, [pair.publicKey], CHECKS)).toBeUndefined();
    }
    const jwk = { kty: 'RSA', e: 'AQAB', n: Buffer.alloc(1024, 255).toString('base64url') };
    const huge = createPublicKey({ key: jwk, format: 'jwk' });
    expect(verifyAtOnce(token, [huge], CHECKS)).toBeUndefined();
  });
});
