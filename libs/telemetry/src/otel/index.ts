export { OtelModule, type OtelOptions } from './otel.module.js';
