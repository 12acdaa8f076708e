export {
  optional,
  rulesOf,
  viewEndpoints,
  type AppLike,
  type EndpointView,
  type CheckedEndpoint,
} from './app-view.js';
export { InspectorModule, type InspectorOptions } from './inspector.module.js';
export { withGatehouse, type OpenApiDocument } from './open-api.js';
export { describeRoute, endpointReport, labelOf, type EndpointReport } from './report.js';
export { formatEndpointReport } from './table.js';
export type { AccessOutcome } from './outcome.js';
export type { Visitor } from './outcome.js';
export { outcomeOf } from './outcome.js';
