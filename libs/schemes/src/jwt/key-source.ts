import type { KeyObject } from 'node:crypto';
import { decodeJwt, errors, type CryptoKey } from 'jose';
import type { BuiltInContext } from '../../../access/src/index.js';
import type { Awaitable } from '../../../core/src/index.js';
import {
  algorithmsOf,
  PUBLIC_KEY_ALGORITHMS,
  secretKeys,
  unusableKey,
  type FixedKeys,
} from './fixed-key.js';
import { KeySet } from './key-set.js';
import type { JwtAlgorithm } from './options.js';
import { readPublicKey } from './read-public-key.js';
import { remoteSource } from './remote-source.js';
import type { JwtSettings } from './settings.js';
import { headerOf } from './token-form.js';
import type { Trust } from './trusted-issuers.js';

export interface Candidates {
  readonly keys: readonly (CryptoKey | KeyObject)[];
  /** Whether a signature made with these keys can still be trusted. */
  readonly areCurrent: (now: number) => boolean;
  /** To be called when one of them has verified the token. */
  readonly noteVerified?: () => void;
}

export interface KeySource {
  readonly algorithms: JwtAlgorithm[];
  /** `trust` is set if an `issuer` function has decided on the token's issuer. */
  keysFor(token: string, trust: Trust | undefined): Awaitable<Candidates>;
}

const always = () => true;

function setSource(keySet: KeySet, algorithms: JwtAlgorithm[]): KeySource {
  return {
    algorithms,
    async keysFor(token) {
      const keys = await keySet.keysFor(headerOf(token, algorithms), decodeJwt(token));
      if (keys.length === 0) throw new errors.JWKSNoMatchingKey();
      return { keys, areCurrent: always };
    },
  };
}

function fixedSource(keys: FixedKeys['keys'], algorithms: JwtAlgorithm[]): KeySource {
  const candidates = { keys, areCurrent: always };
  return { algorithms, keysFor: () => candidates };
}

export function keySourceOf(options: JwtSettings, context: BuiltInContext): KeySource {
  const given = (['secret', 'publicKey', 'jwksUri'] as const).filter((name) => name in options);
  if (given.length > 1)
    context.problem(
      `it has both ${given.join(' and ')}.`,
      'Keep one. For another key, add another scheme.',
    );

  const narrow = (possible: readonly JwtAlgorithm[]) => {
    const algorithms = [...(options.algorithms ?? possible)];
    if (algorithms.length === 0 || !algorithms.every((it) => possible.includes(it)))
      context.problem(
        `its key does not fit the algorithms "${algorithms.join(', ')}".`,
        `Choose from ${possible.join(', ')}.`,
      );
    return algorithms;
  };
  if (given[0] === 'secret') {
    const { keys, algorithms } = secretKeys(options.secret);
    return fixedSource(keys, narrow(algorithms));
  }
  if (given[0] !== 'publicKey')
    return remoteSource(options, narrow(PUBLIC_KEY_ALGORITHMS), context);

  const key = readPublicKey(options.publicKey);
  if (Array.isArray(key)) {
    // A single key verifies a token whatever key id the token names.
    const keySet = new KeySet(JSON.stringify({ keys: key }), { ignoresKeyIds: key.length === 1 });
    if (keySet.isEmpty) throw unusableKey();
    return setSource(keySet, narrow(PUBLIC_KEY_ALGORITHMS));
  }
  if (algorithmsOf(key).length === 0) throw unusableKey();
  return fixedSource([key], narrow(algorithmsOf(key)));
}
