import { Logger } from '@nestjs/common';
import {
  createLocalJWKSet,
  errors,
  type CryptoKey,
  type JSONWebKeySet,
  type JWSHeaderParameters,
} from 'jose';
import { isRecord, messageOf } from '../../../core/src/index.js';
import { addressProblem } from '../shared/address.js';

const FETCH_TIMEOUT = 4000;
const MAX_DOCUMENT_BYTES = 1024 * 1024;

export interface KeyTimes {
  readonly refreshAfter: number;
  readonly maxAge: number;
  readonly cooldown: number;
}

/** One state of the key endpoint. A token that was verified against another is verified again. */
export interface KeyGeneration {
  readonly text: string;
  readonly find: (header: JWSHeaderParameters) => Promise<CryptoKey>;
}

/** The keys cannot be had, which says nothing about the token. */
export class KeysUnavailable extends Error {}

async function fetchText(url: string): Promise<string> {
  const response = await fetch(url, {
    headers: { accept: 'application/json, application/jwk-set+json' },
    redirect: 'error',
    signal: AbortSignal.timeout(FETCH_TIMEOUT),
  });
  if (response.status !== 200) {
    await response.body?.cancel();
    throw new Error(`${url} answered ${response.status}`);
  }
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
    if ((size += chunk.length) > MAX_DOCUMENT_BYTES) throw new Error(`${url} sent more than 1 MiB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

export async function discoverJwksUri(
  issuer: string,
  allowHttp: boolean | undefined,
): Promise<string> {
  const metadata: unknown = JSON.parse(
    await fetchText(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`),
  );
  // OpenID Connect Discovery, section 4.3.
  if (!isRecord(metadata) || metadata.issuer !== issuer)
    throw new Error(`The discovery document of ${issuer} is another issuer's`);
  const problem = addressProblem(metadata.jwks_uri, allowHttp);
  if (problem) throw new Error(`The jwks_uri of ${issuer}: ${problem}`);
  return metadata.jwks_uri as string;
}

/**
 * A key set at an address. `createRemoteJWKSet` of jose is not used: while the endpoint is down it
 * fetches for every request, and it gives up known keys as soon as they are due for a refresh.
 */
export class RemoteKeys {
  private readonly logger = new Logger('Access');
  private generation: KeyGeneration | undefined;
  private fetchedAt = -Infinity;
  private triedAt = -Infinity;
  private failure: string | undefined;
  private fetching: Promise<void> | undefined;

  constructor(
    private readonly locate: () => string | Promise<string>,
    private readonly times: KeyTimes,
  ) {}

  /** The keys, if they can be used with no waiting. */
  current(now: number): KeyGeneration | undefined {
    const age = now - this.fetchedAt;
    if (age < this.times.refreshAfter) return this.generation;
    if (this.failure === undefined || age >= this.times.maxAge) return undefined;
    // The endpoint is known to be down, so requests do not wait for each new try.
    void this.refresh();
    return this.generation;
  }

  /** The keys that may have signed a token with this header. Throws if there are none. */
  async keysFor(header: JWSHeaderParameters): Promise<[CryptoKey[], KeyGeneration]> {
    if (!this.current(Date.now())) await this.refresh();
    try {
      return await this.match(header);
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
    }
    await this.refresh();
    if (this.failure !== undefined)
      throw new KeysUnavailable(
        `A key is not known, and the keys cannot be fetched: ${this.failure}`,
      );
    return this.match(header);
  }

  private async match(header: JWSHeaderParameters): Promise<[CryptoKey[], KeyGeneration]> {
    const { generation } = this;
    const isTooOld = this.failure !== undefined && Date.now() - this.fetchedAt >= this.times.maxAge;
    if (!generation || isTooOld)
      throw new KeysUnavailable(`The keys cannot be fetched: ${this.failure}`);
    try {
      return [[await generation.find(header)], generation];
    } catch (error) {
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
      const keys: CryptoKey[] = [];
      for await (const key of error) keys.push(key);
      return [keys, generation];
    }
  }

  private refresh(): Promise<void> | undefined {
    if (Date.now() - this.triedAt >= this.times.cooldown) {
      this.fetching ??= this.fetchKeys().finally(() => {
        this.triedAt = Date.now();
        this.fetching = undefined;
      });
    }
    return this.fetching;
  }

  private async fetchKeys(): Promise<void> {
    try {
      const text = await fetchText(await this.locate());
      if (text !== this.generation?.text)
        this.generation = { text, find: createLocalJWKSet(JSON.parse(text) as JSONWebKeySet) };
      this.fetchedAt = Date.now();
      this.failure = undefined;
    } catch (error) {
      this.failure =
        messageOf(error) +
        (error instanceof Error && error.cause ? ` (${messageOf(error.cause)})` : '');
      this.logger.warn(`Could not fetch signing keys: ${this.failure}`);
    }
  }
}
