// `otel` needs an optional peer, so it has an index of its own.
export { BodyLogger, LOG_BODIES, LogBodies } from './body-logger.js';
export type { RequestRecord, TelemetryOptions } from './options.js';
export { Sensitive } from './redact.js';
export { TelemetryModule } from './telemetry.module.js';
export { Timing } from './timing.js';
