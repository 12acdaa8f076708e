export { openIdConnect } from './open-id-connect.js';
export type { OpenIdConnectOptions, OpenIdTokens } from './options.js';
