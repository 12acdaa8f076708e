import {
  credentialSources,
  ORIGIN_FIELDS,
  type CredentialSource,
  type OriginOptions,
} from '../../../access/src/index.js';
import {
  kind,
  type Duration,
  type Exchange,
  type Fields,
  type Hook,
  type IdentityInput,
  type Setting,
  type TokenIdentity,
} from '../../../core/src/index.js';
import type { Store } from '../../../store/src/index.js';
import { certificateProxy, type CertificateProxy } from '../certificate/options.js';
import { claimMapping, type ClaimMapping } from '../shared/claims.js';

/** What the app tells clients about itself, as RFC 9728 describes. */
export interface ResourceMetadataOptions {
  /** The public address of the API, such as `https://api.example/mcp`. Clients ask for tokens with it. */
  resource: string | undefined;
  /** The issuers at which a client can get a token. By default, those of the scheme. */
  authorizationServers?: readonly string[];
  /** The scopes that a client can ask for. */
  scopes?: readonly string[];
  /** A name to show to the user. */
  name?: string;
}

/** How the proofs of DPoP are checked. */
export interface ProofOptions {
  /** The app's public address, with any prefix that a proxy takes off the path. By default, the protocol and host of the request. */
  baseUrl?: string;
  /** How long after it was made a proof is accepted. @default '1m' */
  maxAge?: Duration;
  /** With it, each proof needs a nonce from the app, so that none can be made in advance. At least 32 bytes, and the same on every instance. */
  nonceSecret?: string;
  /** Remembers the proofs that have been used. By default, the `store` of `AccessModule`, or else this process's memory. */
  store?: Store;
}

/** The options that `jwtBearer` and `opaqueToken` have in common. */
export interface BearerOptions extends OriginOptions {
  /** Which claims hold the id, the name, the roles and the scopes. */
  claims?: ClaimMapping;
  /** Runs on every request, cached token or not. `true` accepts, and an identity replaces the token's. */
  validate?: Hook<
    'validate',
    [identity: TokenIdentity, exchange: Exchange, token: string],
    boolean | IdentityInput | null | undefined
  >;
  /** Where the token is sent. @default { header: 'authorization', prefix: 'Bearer' } */
  from?: CredentialSource | readonly CredentialSource[];
  /** The longest token, in characters. @default 8192 */
  maxLength?: number | string;
  /** Publishes where a client can get a token (RFC 9728), and points to that in each challenge. MCP clients need it. */
  resourceMetadata?: ResourceMetadataOptions;
  /** Parameters for `WWW-Authenticate`, such as `realm` or `resource_metadata`. */
  challenge?: Readonly<Record<string, string>>;
  /** Takes tokens that are bound to a key of the client's (RFC 9449). With `'allowed'`, it takes plain bearer tokens too. */
  dpop?: 'required' | 'allowed';
  /** Further options for `dpop`. */
  proofs?: ProofOptions;
  /** Takes only tokens that are bound to the client's TLS certificate (RFC 8705). With `'allowed'`, it takes unbound tokens too. */
  certificateBound?: boolean | 'allowed';
  /** For `certificateBound`: the proxy that ends TLS, and passes the certificate on. */
  certificateProxy?: CertificateProxy;
}

export const BEARER_FIELDS = {
  claims: claimMapping,
  validate: kind.code,
  from: credentialSources,
  maxLength: kind.count(),
  resourceMetadata: kind.group<ResourceMetadataOptions>()({
    resource: kind.address,
    authorizationServers: kind.list(kind.address),
    scopes: kind.list(kind.name),
    name: kind.name,
  }),
  challenge: kind.table(kind.name),
  dpop: kind.choice('required', 'allowed'),
  proofs: kind.group<ProofOptions>()({
    baseUrl: kind.address,
    maxAge: kind.duration(1000),
    nonceSecret: kind.secret,
    store: kind.code,
  }),
  certificateBound: kind.unless((it): it is 'allowed' => it === 'allowed', kind.strictFlag),
  certificateProxy,
  ...ORIGIN_FIELDS,
} satisfies Fields<BearerOptions>;

const bearerOptions = kind.group<BearerOptions>()(BEARER_FIELDS);
export type BearerSettings = Setting<typeof bearerOptions>;

/** Symmetric algorithms cannot prove that the client has a key. */
export const PROOF_ALGORITHMS =
  'ES256 ES384 ES512 PS256 PS384 PS512 RS256 RS384 RS512 Ed25519 EdDSA'.split(' ');
