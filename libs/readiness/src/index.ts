export {
  Initializer,
  REQUIRE_READY,
  RequireReady,
  SKIP_READINESS,
  SkipReadiness,
  type InitializerContext,
  type InitializerOptions,
} from './marks.js';
export type { ReadinessOptions } from './options.js';
export { Readiness } from './readiness.js';
export { ReadinessModule } from './readiness.module.js';
export {
  Resources,
  type ReadinessSnapshot,
  type ResourceState,
  type ResourceStatus,
} from './resources.js';
