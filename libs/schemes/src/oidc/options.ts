import { ORIGIN_FIELDS, type BuiltInContext, type Scheme } from '../../../access/src/index.js';
import {
  IF_FROM_ENVIRONMENT,
  kind,
  tidySetting,
  type Exchange,
  type Hook,
  type IdentityInput,
  type Kind,
  type Setting,
  type SchemeName,
  type TokenIdentity,
} from '../../../core/src/index.js';
import { ADDRESS_FIX, addressProblem, isLoopback } from '../shared/address.js';
import { claimMapping, type ClaimMapping } from '../shared/claims.js';
import type { OriginOptions } from '../../../access/src/index.js';

/** What the provider gave. Keep it out of the identity, which is kept in the session. */
export interface OpenIdTokens {
  readonly idToken: string;
  readonly accessToken: string;
  readonly refreshToken: string | undefined;
}

export interface OpenIdConnectOptions extends OriginOptions {
  /** The provider's address, at which its discovery document is found. */
  issuer: string | undefined;
  /** The id under which the app is registered with the provider. */
  clientId: string | undefined;
  /** Leave it out for a public client. */
  clientSecret?: string;
  /** How the secret is sent to the token endpoint. By default, as the provider's discovery document says. */
  clientAuthentication?: 'basic' | 'post';
  /** The callback's public address, as it is registered with the provider. */
  redirectUri: string | undefined;
  /** The name of the cookie scheme that holds the session. */
  session: SchemeName;
  /** The scopes to ask for, with spaces between them. @default 'openid profile email' */
  scope?: string;
  /** More parameters for the authorization request, such as `prompt`. */
  parameters?: Readonly<Record<string, string>>;
  /** Adds the claims of the UserInfo endpoint to those of the ID token. */
  userInfo?: boolean;
  /** Which claims hold the id, the name, the roles and the scopes. */
  claims?: ClaimMapping;
  /** Runs once, at the callback. `true` accepts, and an identity replaces the provider's. */
  validate?: Hook<
    'validate',
    [identity: TokenIdentity, tokens: OpenIdTokens, exchange: Exchange],
    boolean | IdentityInput | null | undefined
  >;
  /** Where the app serves the callback, if a proxy changes the path. By default, that of `redirectUri`. */
  callbackPath?: string;
  /** A GET here starts a sign-in, and takes `returnUrl`. By default `/auth/<scheme>/sign-in`. */
  signInPath?: string;
  /** A POST here ends the session, here and at the provider. By default `/auth/<scheme>/sign-out`. */
  signOutPath?: string;
  /** Where the provider sends the browser after sign-out. It has to be registered there. */
  postLogoutRedirectUri?: string;
  /** More parameters for the provider's sign-out address, such as Cognito's `logout_uri`. */
  signOutParameters?: Readonly<Record<string, string>>;
  /** Where the provider posts its logout tokens. It needs a cookie scheme with a `store`. */
  backChannelLogoutPath?: string;
  /**
   * Your own page for a sign-in that has failed. Its `error` parameter is `expired`, `failed`, `refused` or
   * `unavailable`. By default, a plain page offers to try again.
   */
  errorPath?: string;
  /** Keeps the provider's tokens with the session, for `Access.accessToken()`. It needs a cookie scheme with a `store`. */
  keepTokens?: boolean;
  /** Allows plain HTTP for hosts other than loopback. */
  allowHttp?: boolean;
}

/** What is missing is empty, and stops the boot. */
const orEmpty: Kind<string, string> = {
  ...kind.address,
  types: undefined,
  read: (value) => tidySetting(value ?? ''),
};

const parameters = kind.table({
  name: 'name',
  read(value, place) {
    if (value === undefined) place.warn(value, 'is not set', IF_FROM_ENVIRONMENT);
    return tidySetting(value);
  },
} as Kind<string>);

/** How the app identifies itself to a provider. */
export const CLIENT_FIELDS = {
  issuer: orEmpty,
  clientId: { ...orEmpty, name: 'name' },
  // It goes to the provider, which knows only the tidy form.
  clientSecret: { ...kind.secret, read: tidySetting },
  clientAuthentication: kind.choice('basic', 'post'),
  allowHttp: kind.flag,
};

export const openIdOptions = kind.group<OpenIdConnectOptions>()(
  {
    ...CLIENT_FIELDS,
    redirectUri: orEmpty,
    session: kind.name,
    scope: kind.name,
    parameters,
    userInfo: kind.flag,
    claims: claimMapping,
    validate: kind.code,
    callbackPath: kind.path,
    signInPath: kind.path,
    signOutPath: kind.path,
    postLogoutRedirectUri: kind.address,
    signOutParameters: parameters,
    backChannelLogoutPath: kind.path,
    errorPath: kind.path,
    keepTokens: kind.strictFlag,
    ...ORIGIN_FIELDS,
  },
  { title: 'openIdConnect', required: ['issuer', 'clientId', 'redirectUri'] },
);
export type OpenIdSettings = Setting<typeof openIdOptions> &
  Record<'issuer' | 'clientId' | 'redirectUri', string>;

export function checkSettings(options: OpenIdSettings, context: BuiltInContext): void {
  if (![undefined, 'query', 'form_post'].includes(options.parameters?.response_mode))
    context.problem('its response_mode is not supported.', "Use 'query' or 'form_post'.");
  for (const option of ['issuer', 'redirectUri'] as const) {
    const problem = addressProblem(options[option], options.allowHttp);
    if (problem) context.problem(`its ${option} is wrong: ${problem}.`, ADDRESS_FIX);
  }
  if (!options.clientId) context.problem('its clientId is not set.', IF_FROM_ENVIRONMENT);
  if ('clientSecret' in options && !options.clientSecret)
    context.problem('its clientSecret is empty.', 'Set it, or leave it out for a public client.');
  // The library sends the token endpoint this address with no query, and the two must be equal.
  if (/[?#]./.test(options.redirectUri))
    context.problem('its redirectUri has a query or a fragment.', 'Remove it.');
}

/** Checks what can be known only once the cookie scheme exists. */
export function checkSession(
  options: OpenIdSettings,
  session: Scheme,
  hearsLogouts: boolean,
  context: BuiltInContext,
): void {
  if (options.backChannelLogoutPath !== undefined && !session.revokeLinked)
    context.problem(
      'its backChannelLogoutPath needs sessions that can be revoked.',
      `Give the cookie scheme "${options.session}" a store.`,
    );
  else if (hearsLogouts && !session.revokeLinked)
    context.boot.warn(
      `begins sessions that its provider's logout cannot end. Give the cookie scheme "${options.session}" a store.`,
    );
  if (options.keepTokens && !session.storage)
    context.problem(
      'its keepTokens needs a store for the tokens.',
      `Give the cookie scheme "${options.session}" a store.`,
    );
  if (!session.cookie || !URL.canParse(options.redirectUri)) return;
  const { protocol, hostname } = new URL(options.redirectUri);
  const domain = session.cookie.domain?.replace(/^\./, '').toLowerCase();
  if (session.cookie.secure && protocol === 'http:' && !isLoopback(hostname))
    context.boot.warn(
      'has a redirectUri on plain HTTP, where browsers drop the session cookie. Set cookie: { secure: false } on the cookie scheme.',
    );
  if (domain !== undefined && !`.${hostname}`.endsWith(`.${domain}`))
    context.boot.warn(
      `has a redirectUri outside the cookie's domain ${domain}, so browsers drop the session cookie.`,
    );
}
