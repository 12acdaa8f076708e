export { accessMatrix, type AccessMatrix } from './access-matrix.js';
export { callAs } from './call-as.js';
export { checkPolicy, type PolicyCase } from './check-policy.js';
export { holdResource } from './hold-resource.js';
export type { Persona } from './persona.js';
export { storeContract, type StoreCheck } from './store-contract.js';
export type { AccessOutcome } from '../../inspector/src/index.js';
export type { AccessChange } from './diff/change.js';
export { diffAccess } from './diff/diff-access.js';
export { formatAccessDiff } from './diff/format-access-diff.js';
export { accessSnapshot } from './snapshot/access-snapshot.js';
export type { AccessSnapshot } from './snapshot/format.js';
export { checkTenantIsolation } from './isolation/check-tenant-isolation.js';
export type {
  IsolationOptions,
  IsolationRequest,
  IsolationTenantOptions,
} from './isolation/options.js';
