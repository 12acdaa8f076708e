export { AccessModule } from './access.module.js';
export { AccessPlanner, type EndpointAccess } from './plan/access.planner.js';
export { Access, protectPaths } from './access.js';
export { Authenticator } from './authentication/authenticator.js';
export {
  ABSENT,
  expired,
  keptStatusOf,
  rejected,
  rejectionFor,
  type Refusal,
  type Scheme,
  type SchemeOptions,
  type SchemeResult,
  type SessionInfo,
  type SessionOwner,
  type SessionProperties,
  type SignInOptions,
} from './contracts/scheme.js';
export {
  builtInScheme,
  describedAs,
  SchemeFactory,
  type BuiltInContext,
  type CleanOptions,
  type CredentialReader,
  type OptionKinds,
  type CredentialSource,
  type EndedSession,
  type OriginOptions,
  type SchemeContext,
  type SchemeSource,
} from './contracts/scheme-context.js';
export { formatChallenge } from './authentication/challenge.js';
export { cookiesOf, credentialReader, MAX_CREDENTIAL_LENGTH } from './authentication/credential.js';
export {
  crossSiteReason,
  crossSiteRejection,
  hasBrowserCredential,
  isCrossSite,
  isRememberedByBrowsers,
  originsOf,
  withoutBrowserCredentials,
} from './authentication/cross-site.js';
export { defineScheme } from './authentication/define-scheme.js';
export { openApiOf } from './authentication/open-api.js';
export { isExplicitOnly, Schemes, type NamedScheme } from './authentication/schemes.js';
export { decisionOf, type Decision, type DenialReason } from './contracts/decision.js';
export { Authorizer } from './rules/authorizer.js';
export {
  partsOf,
  predict,
  rulesWithin,
  type KnownCaller,
  type Rule,
  type RuleShape,
} from './rules/rule.js';
export { DecisionSubject } from './rules/subject.js';
export type { ListCondition, ListFilter } from './contracts/list-filter.js';
export { RoleTable } from './rules/role-table.js';
export type { RoleDefinition, RoleDefinitions, TenantLocation } from './contracts/roles.js';
export { Caller, CallerAccess, Resource, Tenant } from './contracts/parameters.js';
export { PolicyCompiler } from './rules/policy-compiler.js';
export { policySources, requirementsOf } from './rules/policy-sources.js';
export {
  allOf,
  anyOf,
  policy,
  type CheckOptions,
  type ClaimValue,
  type Policy,
  type PolicyFor,
  type PolicyRef,
  type SignedInPolicy,
} from './contracts/policy.js';
export {
  deny,
  Handles,
  veto,
  type PolicyContext,
  type RequirementHandler,
  type SignedInContext,
  type Verdict,
} from './contracts/requirement.js';
export { isNavigation, localUrl, withReturnUrl } from './contracts/browser.js';
export { CallerMemo, isForOneRequest } from './rules/memo/caller-memo.js';
export {
  ALLOW_ANONYMOUS,
  AllowAnonymous,
  AUTHORIZE,
  Authorize,
  REQUIRE_RESOURCE,
  RequireResource,
  type AuthorizeOptions,
  type Denial,
  type ResourceLoader,
  type ResourceOptions,
} from './contracts/marks.js';
export type {
  AccessOptions,
  AuthenticationEvent,
  DevBypassOptions,
  PolicyProvider,
} from './contracts/options.js';
export { withoutSecret } from './contracts/safe-trace.js';
export {
  accessOptions,
  credentialSources,
  exactNames,
  IDENTITY_FIELDS,
  ORIGIN_FIELDS,
  SCHEME_FIELDS,
} from './contracts/settings.js';
export { fieldRules, FieldRules, type FieldRule } from './contracts/field-rules.js';
export { CallerValue, fromCaller, type FieldMatch, type Match } from './contracts/match.js';
export type { TenantOptions } from './contracts/roles.js';
export { resolveTests, testsIn, type RecordTest } from './rules/records/record-test.js';
export { toNumeric, type Scalar } from './rules/records/values.js';
export { confinementsOfResource, policyTenantsOf } from './rules/records/record-tenant.js';
export { namesIn, NO_MEMBERSHIP, type Membership } from './rules/tenants/memberships.js';
export { ALL_LIMITS, cappedRule, capsOf, limitsOf, type Cap } from './rules/caps/caps.js';
export { linkOfActor } from './contracts/scheme-context.js';
export { parametersOfDemand, stepUpParametersOf } from './authentication/challenge.js';
export type { AuthenticationDemand } from './contracts/decision.js';
export type { AuthenticationOptions } from './contracts/policy.js';
export type {
  AuditEntry,
  AuditEvent,
  AuditOptions,
  DecisionEvent,
  DivergenceEvent,
} from './contracts/decision-events.js';
export type * from './rules/data/policy-data.js';
export { byKey, RuleWriter } from './rules/data/rule-writer.js';
export { ACCESS_OPTIONS } from './contracts/options.js';
export { every, some } from './rules/combine.js';
export type { MatchTest } from './rules/records/parse-match.js';
export { predicateOf } from './rules/records/record-predicate.js';
