export {
  openIdConnect,
  type OpenIdConnectOptions,
  type OpenIdTokens,
} from '../libs/schemes/src/oidc/index.js';
