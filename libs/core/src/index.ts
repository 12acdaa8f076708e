export { GatehouseBootError, type BootProblem } from './boot/boot-error.js';
export { BootContext, isClass, type Boot, type BoundHook, type Hook } from './boot/boot.js';
export type { Supplier } from './boot/class-resolver.js';
export { ContextStorage } from './context/context-storage.js';
export { RequestContext } from './context/request-context.js';
export type { DiscoveredEndpoint } from './endpoints/discovered-endpoint.js';
export { hostsOf, methodOf } from './endpoints/discovery.js';
export type { Endpoint, MetadataKey, Route, Transport } from './endpoints/endpoint.js';
export { NONE, type Answer, type ExchangeBase } from './exchange/exchange-base.js';
export { endpointOf, exchangeOf, findExchange, principalOf } from './exchange/exchange-of.js';
export type { Exchange, HeaderValue } from './exchange/exchange.js';
export { fingerprintOf } from './exchange/fingerprint.js';
export type { Head } from './exchange/head.js';
export { HttpExchange, type CacheResult } from './exchange/http-exchange.js';
export type { Identity, Principal, SchemeIdentity } from './exchange/principal.js';
export {
  checkIdentity,
  joinIdentities,
  toPrincipal,
  underScheme,
} from './exchange/to-principal.js';
export {
  FeatureModule,
  withAsyncOptions,
  withOptions,
  type AsyncOptions,
} from './feature-module.js';
export { GatehouseModule, type GatehouseOptions } from './gatehouse.module.js';
export { defineMark, type Mark } from './marks/mark.js';
export { PipelineEvents, type RefusalEvent } from './pipeline/events.js';
export { GatehouseGuard } from './pipeline/gatehouse.guard.js';
export { Endpoints, Pipeline } from './pipeline/pipeline.js';
export type { Plan } from './pipeline/plan.js';
export { Plans } from './pipeline/plans.js';
export { Registry, type Feature, type GuardOptions } from './pipeline/registry.js';
export { leftUnanswered, statusOf } from './pipeline/run-steps.js';
export type { AroundStep, GuardStep, Step, StepProvider } from './pipeline/step.js';
export { HttpHost } from './platforms/http-host.js';
export { covers } from './platforms/path-fence.js';
export { isReplay, replay } from './platforms/replay.js';
export { tapResponse } from './platforms/response-tap.js';
export { asRefusal } from './transports/transport.js';
export { addressOf } from './transports/ws.js';
export * from './util/awaitable.js';
export * from './util/duration.js';
export * from './util/environment.js';
export * from './util/notify.js';
export * from './util/text.js';
