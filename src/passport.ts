export { passportScheme, type PassportSchemeOptions } from '../libs/schemes/src/passport/index.js';
