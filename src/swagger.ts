export { withGatehouse } from '../libs/inspector/src/index.js';
