export { OtelModule, type OtelOptions } from '../libs/telemetry/src/otel/index.js';
