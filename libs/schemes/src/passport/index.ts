export { passportScheme, type PassportSchemeOptions } from './passport-scheme.js';
