import { Inject, Injectable, type Type } from '@nestjs/common';
import {
  andThen,
  AppEnhancers,
  carriesMcpCalls,
  FeatureRegistry,
  isDevelopment,
  listOf,
  NONE,
  type Awaitable,
  type BootContext,
  type DiscoveredEndpoint,
  type Endpoint,
  type ExchangeBase,
  type Feature,
  type LibGuardStep,
  type LibStep,
  type RoleName,
} from '../../../core/src/index.js';
import { Authenticator } from '../authentication/authenticator.js';
import { DevBypass } from '../authentication/dev-bypass.js';
import { Schemes, type NamedScheme } from '../authentication/schemes.js';
import type { Failure } from '../contracts/decision.js';
import {
  ALLOW_ANONYMOUS,
  REQUIRE_RESOURCE,
  type AuthorizeOptions,
  type ResourceMark,
} from '../contracts/marks.js';
import { ACCESS_OPTIONS, MODULE } from '../contracts/options.js';
import { USES_CALLER_ACCESS, USES_RESOURCE } from '../contracts/parameters.js';
import { policy } from '../contracts/policy.js';
import { resourceOptions, type AccessSettings } from '../contracts/settings.js';
import type { RefusalStyle } from '../refusal/denial.js';
import { Refuser } from '../refusal/refuser.js';
import { Authorizer } from '../rules/authorizer.js';
import { capsOf, type Cap } from '../rules/caps/caps.js';
import { every } from '../rules/combine.js';
import { requirementsOf } from '../rules/policy-sources.js';
import { policyTenantsOf } from '../rules/records/record-tenant.js';
import { predict, rulesWithin, tenantsOfStep, type Rule } from '../rules/rule.js';
import { nextOf } from '../rules/shadow-rule.js';
import { checkTenantSources } from '../rules/tenants/tenant-source.js';
import { openingOf } from './anonymous-option.js';
import { CallerAccessPlanner } from './caller-access.js';
import {
  checkNeedsNoRecord,
  checkOpening,
  checkPermissionsHaveTenant,
  checkReplacement,
  checkTenantParameter,
} from './check-plan.js';
import type { McpAccess } from './mcp-access.js';
import { allowsAnonymous, readMarks, type AccessMarks } from './read-marks.js';
import { planResource, type OnNotFound, type ResourcePlan } from './resource-step.js';
import { signInStep } from './sign-in-step.js';
import { ThrottlerCheck } from './throttler-check.js';

/** Who may call one endpoint. */
export interface EndpointAccess extends RefusalStyle {
  /** Unset if guests are let in without any check. */
  readonly rule: Rule | undefined;
  /** `rule` in its parts: one for each class or method that has marks. */
  readonly levels: readonly Rule[];
  /** The rule is the fallback, since the endpoint has no mark. */
  readonly isFallback: boolean;
  /** Unset where a selector chooses them for each request. */
  readonly schemes: readonly NamedScheme[] | undefined;
  /** Its marks name schemes, which then run even where the call could take over its caller. */
  readonly namesSchemes: boolean;
  /** Every scheme runs, and their identities are joined. */
  readonly merge: boolean;
  readonly resources: readonly ResourcePlan[];
  /** For callers with `limitTo`: the cap of `rule`, and then that of each resource. */
  caps(): readonly Cap[];
}

interface AccessPlan {
  readonly access: EndpointAccess;
  readonly steps: readonly LibStep[];
  readonly refusesGuests: boolean;
}

@Injectable()
export class AccessPlanner implements Feature {
  readonly name = MODULE;
  readonly byEndpoint = new Map<Endpoint, EndpointAccess>();
  /** Most endpoints have nothing but one of a few rules, and share what is planned for it. */
  private readonly sharedPlans = new Map<Rule | 'anonymous' | 'fallback', AccessPlan>();
  private readonly roleRules = new Map<string, Rule>();
  private readonly throttler: ThrottlerCheck;
  private defaultRule!: Rule;
  private fallback: Rule | undefined;
  private onDenied: RefusalStyle['onDenied'];
  private onNotFound: OnNotFound | undefined;
  private timeout = 0;
  private mcp: Promise<McpAccess> | undefined;

  constructor(
    @Inject(ACCESS_OPTIONS) private readonly options: AccessSettings,
    private readonly schemes: Schemes,
    private readonly authenticator: Authenticator,
    private readonly authorizer: Authorizer,
    private readonly refuser: Refuser,
    private readonly bypass: DevBypass,
    private readonly enhancers: AppEnhancers,
    private readonly callerAccess: CallerAccessPlanner,
    registry: FeatureRegistry,
  ) {
    this.throttler = new ThrottlerCheck(enhancers);
    registry.addFeature(this, options);
    if (options.filterMcpTools)
      registry.filterMcpTools = async (names, carrier) =>
        (await this.mcpAccess()).callableAmong(names, carrier);
  }

  async setUp(boot: BootContext): Promise<void> {
    const {
      defaultPolicy = policy(),
      fallback = policy(),
      timeout = 10_000,
      explain,
    } = this.options;
    if (explain && !isDevelopment()) {
      boot.problem(
        'GATEHOUSE_DEV_ONLY',
        'explain would show the reasons of refusals to callers.',
        'Switch it off, or set NODE_ENV to development or test.',
      );
    }
    this.timeout = timeout;
    await this.authorizer.setUp(boot, this.timeout, (it) => this.bypass.skipsPolicies(it));
    this.defaultRule = this.authorizer.compile(defaultPolicy, boot.about('defaultPolicy'));
    this.fallback =
      fallback === 'anonymous'
        ? undefined
        : this.authorizer.compile(fallback, boot.about('fallback'));
    this.onDenied = this.options.onDenied && boot.hook(this.options.onDenied, 'onDenied');
    this.onNotFound = this.options.onNotFound && boot.hook(this.options.onNotFound, 'onNotFound');
    await this.schemes.setUp(boot);
    this.authenticator.setUp(boot, this.timeout);
    this.bypass.setUp(boot);
  }

  plan(endpoint: DiscoveredEndpoint, boot: BootContext): readonly LibStep[] {
    const opening = openingOf(endpoint, this.options.anonymous);
    const marks = readMarks(endpoint, opening, boot);
    if (opening && marks.anonymous && !this.isOpenWithoutOption(endpoint, boot))
      checkOpening(endpoint, this.options.anonymous, boot);
    checkReplacement(
      marks,
      (it) => this.authorizer.compile(it, boot.fork().at(endpoint)).tenants,
      boot,
    );
    this.callerAccess.plan(endpoint);
    const levels = marks.levels.map((it) => this.rulesOf(it, boot));
    const own = levels.length > 0 ? every([...new Set(levels.flat())]) : undefined;
    const isPlain =
      Object.keys(marks.settings).every((name) => name === 'policy' || name === 'roles') &&
      !endpoint.isMarked(REQUIRE_RESOURCE) &&
      !endpoint.isMarked(USES_RESOURCE) &&
      !endpoint.isMarked(USES_CALLER_ACCESS);
    const key = own ?? (marks.anonymous ? 'anonymous' : 'fallback');
    const plan =
      (isPlain && this.sharedPlans.get(key)) || this.planAfresh(endpoint, marks, own, levels, boot);
    if (isPlain) this.sharedPlans.set(key, plan);

    this.byEndpoint.set(endpoint, plan.access);
    const isLeftOut = plan.access.isFallback && !this.enhancers.takesDefaults(endpoint);
    // A shadow that could never be put in force is a mistake too.
    const withNext = (rule: Rule | undefined) => (rule ? new Set([rule, nextOf(rule)]) : NONE);
    for (const it of isLeftOut ? NONE : withNext(plan.access.rule)) {
      checkTenantSources(it.tenants, endpoint, boot);
      checkNeedsNoRecord(it, boot);
    }
    const rules = [
      isLeftOut ? undefined : plan.access.rule,
      ...plan.access.resources.map((it) => it.rule),
    ];
    const tenants = rules.flatMap((it) => it?.tenants ?? []);
    this.authorizer.tenantRoles.expectTenants(endpoint, tenants);
    const ofRecords = rules.flatMap((it) => (it ? policyTenantsOf(it) : [])).map((it) => it.source);
    checkTenantParameter(endpoint, [...tenants, ...ofRecords], boot);
    if (this.options.permissionsIn)
      for (const it of rules.flatMap((rule) => [...withNext(rule)]))
        checkPermissionsHaveTenant(it, this.authorizer.roles, boot);
    if (plan.refusesGuests)
      this.throttler.note(endpoint, plan.access.schemes ?? [...this.schemes.byName.values()]);
    const carriesCalls = endpoint.kind === 'handler' && carriesMcpCalls(endpoint);
    return carriesCalls ? [...plan.steps, this.mcpScopeStep(plan.access)] : plan.steps;
  }

  private planAfresh(
    endpoint: DiscoveredEndpoint,
    { anonymous, settings }: AccessMarks,
    own: Rule | undefined,
    levels: readonly (readonly Rule[])[],
    boot: BootContext,
  ): AccessPlan {
    const isMarked = own !== undefined;
    const rule = own ?? (anonymous ? undefined : this.fallback);
    const named = this.schemesOf(settings, boot);
    const style: RefusalStyle = {
      challenge: 'challenge' in settings ? this.schemes.find(settings.challenge!, boot) : undefined,
      onDenied: settings.onDenied ? boot.hook(settings.onDenied, 'onDenied') : this.onDenied,
    };
    const merge = (settings.merge ?? this.options.merge) === true;
    const parts = own ? levels.map(every) : listOf(rule);
    // Most apps have no caller with a limit, so these are made on their first use.
    let knownCaps: readonly Cap[] | undefined;
    const caps = (): readonly Cap[] =>
      (knownCaps ??= capsOf([parts, ...resources.map((it) => listOf(it.rule))]));
    const resources = this.resourcesOf(endpoint, rule, style, caps, boot);
    const schemes = named ?? (this.authenticator.select ? undefined : this.authenticator.defaults);
    const access = {
      ...style,
      rule,
      levels: parts,
      merge,
      isFallback: !isMarked && !anonymous,
      schemes,
      namesSchemes: named !== undefined,
      resources,
      caps,
    };

    const refusesGuests = [rule, ...resources.map((it) => it.rule)].some(
      (it) => it && predict(it) !== true,
    );

    const needsGuard = endpoint.isMarked(USES_CALLER_ACCESS) && endpoint.kind !== 'field';
    const steps: LibStep[] = [
      {
        stage: 'authenticate',
        name: schemes
          ? schemes.map((scheme) => scheme.name).join(merge ? ' + ' : ' | ') || 'no scheme'
          : 'chosen per request',
        span: 'auth',
        implicit: !isMarked && resources.length === 0 && !needsGuard,
        hasOwnSchemes: schemes !== this.authenticator.defaults || 'merge' in settings,
        run: (exchange: ExchangeBase) => this.authenticator.authenticate(exchange, named, merge),
      },
      ...resources.map((resource) => resource.step),
    ];
    if (rule) steps.push(this.authorizeStep(rule, () => caps()[0]!, style, !isMarked));
    if (settings.signIn !== undefined)
      steps.push(signInStep(this.schemes, settings.signIn, endpoint, boot));
    return { access, steps, refusesGuests };
  }

  refusesUnplanned(endpoint: DiscoveredEndpoint): boolean {
    const isOpened =
      openingOf(endpoint, this.options.anonymous) !== undefined ||
      allowsAnonymous(endpoint.marks(ALLOW_ANONYMOUS));
    return !isOpened && this.options.fallback !== 'anonymous';
  }

  afterPlanning(boot: BootContext): void {
    this.callerAccess.afterPlanning(boot);
    this.throttler.afterPlanning(boot);
    this.authorizer.audit?.noteRulesInForce(
      [
        this.authorizer.roles.data,
        this.options.tenantField,
        this.authorizer.fingerprintsOfOptions(),
      ],
      this.usesOfRules(),
    );
    this.mcp = undefined;
    if (this.options.filterMcpTools && ![...this.byEndpoint.keys()].some(carriesMcpCalls))
      boot
        .about(MODULE)
        .invalid(
          'it has filterMcpTools, but no route that identifies the callers of an MCP server.',
          'Add a controller that extends McpHttpControllerFor().',
        );
  }

  readsAtBoot(type: Type): string | undefined {
    return requirementsOf(type).length > 0 ? '@Handles' : undefined;
  }

  private usesOfRules(): [where: string, rules: Rule[]][] {
    const named = Array.from(this.authorizer.named, ([name, rule]): [string, Rule[]] => [
      name,
      [rule],
    ]);
    const ofEndpoints = Array.from(this.byEndpoint, ([{ routes }, access]): [string, Rule[]] => [
      JSON.stringify([routes, access.schemes?.map(({ name }) => name)]),
      [access, ...access.resources].flatMap(({ rule }) => rule ?? []),
    ]);
    return [...named, ...ofEndpoints];
  }

  private mcpAccess(): Promise<McpAccess> {
    const isMcp = (it: Endpoint) => (it as DiscoveredEndpoint).isCarriedBy === carriesMcpCalls;
    return (this.mcp ??= import('./mcp-access.js').then(
      ({ McpAccess }) => new McpAccess(this.byEndpoint, isMcp, this.authorizer),
    ));
  }

  private mcpScopeStep(style: RefusalStyle): LibGuardStep {
    const name = 'the scopes of an MCP call';
    const run = async (exchange: ExchangeBase) => {
      const failure = exchange.principal && (await (await this.mcpAccess()).failureOf(exchange));
      if (failure) await this.refuser.refuse(exchange, style, name, failure);
    };
    return { stage: 'resource', name, implicit: true, run };
  }

  private isOpenWithoutOption(endpoint: DiscoveredEndpoint, boot: BootContext): boolean {
    const { anonymous, demands } = readMarks(endpoint, undefined, boot);
    return anonymous || (demands.length === 0 && !this.fallback);
  }

  private rulesOf(demands: readonly AuthorizeOptions[], boot: BootContext): Rule[] {
    return demands.flatMap((mark) => {
      const own: Rule[] = [];
      if ('policy' in mark) own.push(this.authorizer.compile(mark.policy!, boot));
      if ('roles' in mark) own.push(this.roleRule(listOf(mark.roles), boot));
      return own.length > 0 ? own : [this.defaultRule];
    });
  }

  /**
   * Most endpoints ask for the same few roles, so the rules are shared. An invalid list is not
   * shared, so that the boot reports it for each endpoint.
   */
  private roleRule(roles: readonly RoleName[], boot: BootContext): Rule {
    const key = JSON.stringify(roles);
    const { reportCount } = boot;
    const rule = this.roleRules.get(key) ?? this.authorizer.compile(policy().role(...roles), boot);
    if (boot.reportCount === reportCount) this.roleRules.set(key, rule);
    return rule;
  }

  private schemesOf(settings: AuthorizeOptions, boot: BootContext): NamedScheme[] | undefined {
    if (!('schemes' in settings)) return undefined;
    const names = listOf(settings.schemes);
    if (names.length === 0)
      boot.invalid('its list of schemes is empty.', 'Name one, or leave the option out.');
    return names.flatMap((name) => this.schemes.find(name, boot) ?? []);
  }

  private resourcesOf(
    endpoint: DiscoveredEndpoint,
    door: Rule | undefined,
    style: RefusalStyle,
    caps: EndpointAccess['caps'],
    boot: BootContext,
  ): ResourcePlan[] {
    // On a gateway, each message names its resource. A handshake has no resource to load.
    const marks =
      endpoint.kind === 'connection' ? [] : endpoint.marks<ResourceMark>(REQUIRE_RESOURCE);
    if (
      endpoint.kind === 'connection' &&
      endpoint.levels.some((it) => it.isMethod && it.keys.includes(REQUIRE_RESOURCE))
    ) {
      boot.problem(
        'GATEHOUSE_WRONG_TRANSPORT',
        'has @RequireResource, but a handshake names no resource.',
        'Move it to a message handler.',
      );
    }
    if (marks.length === 0 && endpoint.isMarked(USES_RESOURCE)) {
      boot.invalid('it takes @Resource(), but nothing loads one.', 'Add @RequireResource(Loader).');
    }
    const { authorizer, refuser, onNotFound, timeout } = this;
    const earlier = [door];
    return marks.map((mark, index) => {
      const capOf = () => caps()[index + 1]!;
      const tools = { authorizer, refuser, style, onNotFound, timeout, capOf, earlier };
      const plan = planResource(boot.read(resourceOptions, mark), endpoint, boot, tools);
      earlier.push(plan.rule);
      return plan;
    });
  }

  private authorizeStep(
    rule: Rule,
    capOf: () => Cap,
    style: RefusalStyle,
    implicit: boolean,
  ): LibGuardStep {
    const refuseIfFailed = (exchange: ExchangeBase, outcome: Awaitable<Failure | undefined>) =>
      andThen(
        outcome,
        (failure) => failure && this.refuser.refuse(exchange, style, rule.description, failure),
      );
    return {
      stage: 'authorize',
      name: rule.description,
      span: 'policy',
      implicit,
      tenants: tenantsOfStep(rule),
      runsNoAppCode:
        rule.tenants.length === 0 && rulesWithin([rule]).every((it) => it.shape.kind !== 'judged'),
      run: (exchange: ExchangeBase) => {
        const outcome = this.authorizer.decideForStep(rule, capOf, undefined, exchange);
        return outcome && refuseIfFailed(exchange, outcome);
      },
    };
  }
}
