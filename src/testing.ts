export {
  accessMatrix,
  callAs,
  checkPolicy,
  holdResource,
  storeContract,
  type AccessMatrix,
  type Persona,
} from '../libs/testing/src/index.js';
