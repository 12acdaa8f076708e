export { AppEnhancers, GUARD_ROLE } from './compile/app-guards.js';
export { FeatureRegistry, type Feature } from './compile/feature-registry.js';
export { Endpoints, Pipeline } from './compile/pipeline.js';
export { PlanCompiler } from './compile/plan-compiler.js';
export type {
  AppUser,
  Claims,
  GatehouseTypes,
  PermissionName,
  PolicyName,
  RoleName,
  SchemeName,
} from './contracts/app-types.js';
export {
  GatehouseBootError,
  type BootErrorCode,
  type BootProblem,
} from './contracts/boot-error.js';
export type { Boot, BoundHook, Hook } from './contracts/boot.js';
export type {
  Endpoint,
  EndpointFilter,
  MetadataKey,
  Route,
  Transport,
} from './contracts/endpoint.js';
export type { Exchange, HeaderValue, OutcomeKind } from './contracts/exchange.js';
export type { GuardOptions } from './contracts/guard-options.js';
export type {
  ActingIdentity,
  Actor,
  Authentication,
  Identity,
  IdentityInput,
  IdentityLimit,
  Principal,
  SchemeIdentity,
  TokenIdentity,
} from './contracts/principal.js';
export type {
  AroundStage,
  AroundStep,
  GuardStage,
  GuardStep,
  Step,
  StepBase,
  StepProvider,
} from './contracts/step.js';
export { DiscoveredEndpoint } from './endpoints/discovered-endpoint.js';
export { CallerFacts, tagOfTenant, type Forgotten } from './exchange/caller-facts.js';
export { ContextStorage } from './exchange/context-storage.js';
export {
  Dependencies,
  type DecisionAnswer,
  type NamedTenant,
  type NotedDecision,
  type Obstacle,
} from './exchange/dependencies.js';
export { PipelineEvents, type RefusalEvent, type ShadowEvent } from './exchange/events.js';
export { ExchangeBase, NONE, onlyNameAmong, type Answer } from './exchange/exchange-base.js';
export {
  bindingFor,
  fingerprintOf,
  fitsBinding,
  idsOf,
  tokenFingerprintOf,
  type Binding,
} from './exchange/fingerprint.js';
export { FloodFilter } from './exchange/flood-filter.js';
export { innerFrameOf } from './exchange/frame.js';
export type { LibAroundStep, LibGuardStep, LibStep } from './exchange/lib-step.js';
export { notifier, type Notify } from './exchange/notify.js';
export {
  httpStatusForError,
  outcomeOfError,
  outcomeOfLookUp,
  outcomeOfStatus,
  type Outcome,
} from './exchange/outcome.js';
export { grantsOf, hasOneOf, isWildcard } from './exchange/permissions.js';
export { RequestContext } from './exchange/request-context.js';
export { unansweredError } from './exchange/run-steps.js';
export { Slot } from './exchange/slot.js';
export { toTenantName } from './exchange/tenant-name.js';
export {
  checkIdentity,
  isRole,
  joinIdentities,
  succeeding,
  toIdentity,
  toPrincipal,
  toSchemeIdentity,
} from './exchange/to-principal.js';
export { watchExchange } from './exchange/watch-exchange.js';
export {
  claimOf,
  isPerToken,
  isWatched,
  namesAddedTo,
  unwatched,
  watchedCopyOf,
  watchPrincipal,
} from './exchange/watch-principal.js';
export {
  FeatureModule,
  withAsyncOptions,
  withOptions,
  type AnyAsyncOptions,
  type AsyncOptions,
  type InferredAsyncOptions,
  type Injected,
} from './feature-module.js';
export { GatehouseModule, type GatehouseOptions } from './gatehouse.module.js';
export { applyHead, Head, isOnSocket, type HeadArguments, addVary } from './http/head.js';
export {
  HttpExchange,
  httpExchangeOf,
  markInternal,
  originalOf,
  type CacheResult,
  type NativeRequest,
} from './http/http-exchange.js';
export { HttpHost } from './http/http-host.js';
export { httpStep } from './http/http-step.js';
export { covers } from './http/path-fence.js';
export { wasSentWhole } from './http/response-end.js';
export { makePrivate } from './http/shared-caches.js';
export { noteCopy } from './marks/copies.js';
export { defineMark, type Mark } from './marks/mark.js';
export { callOf, endpointOf, exchangeOf, findExchange } from './messages/exchange-of.js';
export { detachedExchange } from './messages/detached-exchange.js';
export { asRefusal } from './messages/refusals.js';
export { beforeAdapterCloses, closesConnectionsByForce, furtherServersOf } from './nest/adapter.js';
export {
  hookFastifyParsers,
  hookMiddlewareParsers,
  type Parse,
  type ParserHook,
} from './nest/body-parsers.js';
export {
  addOutermostInterceptor,
  appendEnhancer,
  hasGlobalInterceptors,
} from './nest/enhancers.js';
export { dependenciesOf } from './nest/dependencies.js';
export { graphqlPathsOf } from './nest/graphql-module.js';
export { metadataOf, NEST } from './nest/metadata.js';
export { hostsOf, isBuiltByNest, isSingleton, methodOf, providerIn } from './nest/modules.js';
export { overridesOf } from './nest/overrides.js';
export { Plan } from './plan/plan.js';
export { GatehouseGuard } from './run/gatehouse.guard.js';
export { halt, isTraced } from './run/halt.js';
export { BootContext } from './setup/boot-context.js';
export type { Supplier } from './setup/class-resolver.js';
export { fixFor, IF_FROM_ENVIRONMENT, OptionError } from './setup/option-error.js';
export {
  decodeText,
  notSet,
  tidySetting,
  tidyText,
  type TextList,
  itemsOf,
  formsOfSecret,
} from './setup/tidy.js';
export * as kind from './setup/kinds.js';
export type { Setting } from './setup/kind.js';
export { GUARD_FIELDS } from './setup/guard-fields.js';
export type { ByteSize } from './setup/value-kinds.js';
export { requestAborted } from './util/aborted.js';
export {
  andThen,
  attempt,
  isThenable,
  noop,
  orUndefined,
  settlesWithin,
  TimeLimitError,
  within,
  type Awaitable,
} from './util/awaitable.js';
export { extendsClassNamed, isClass } from './util/classes.js';
export { suggestsCaller } from './util/credential-names.js';
export { toMilliseconds, type Duration } from './util/duration.js';
export { currentEnvironment, isDevelopment } from './util/environment.js';
export { ownCopy } from './util/own-copy.js';
export {
  digest,
  encodeLocation,
  headerItems,
  isHttpToken,
  isRecord,
  listOf,
  messageOf,
  printable,
  traceOf,
  withLeadingSlash,
  appended,
  compact,
} from './util/text.js';
export { serviceUnavailable } from './util/unavailable.js';
export { copyOfData, fingerprintOfValue } from './util/value-fingerprint.js';
export { withoutStack } from './util/without-stack.js';
export { type Kind, type AnyKind, type Fields, readSetting } from './setup/kind.js';
export { reportingAtOnce } from './setup/place.js';
export { haveOneCaller } from './messages/field-calls.js';
export { addressKeyOf } from './util/address-key.js';
export {
  authenticationOf,
  authenticationsOf,
  noteAuthentication,
} from './exchange/authentication.js';
export { carriesMcpCalls } from './transports/rpc/mcp.js';
export { fingerprintOfCode, fingerprintOfSettings } from './util/code-fingerprint.js';
export { isAppMetadata, isDrawnName } from './nest/app-metadata.js';
export { declaredInputsOf } from './nest/route-inputs.js';
