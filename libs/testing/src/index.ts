export { accessMatrix, type AccessMatrix, type AccessOutcome } from './access-matrix.js';
export { callAs } from './call-as.js';
export { checkPolicy, type PolicyCase } from './check-policy.js';
export { holdResource } from './hold-resource.js';
export type { Persona } from './persona.js';
export { storeContract, type StoreCheck } from './store-contract.js';
