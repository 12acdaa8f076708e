import { Inject, NotFoundException, type DynamicModule } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import {
  AccessPlanner,
  AUTHORIZE,
  predict,
  type AuthorizeOptions,
  type PolicyRef,
} from '../../access/src/index.js';
import {
  FeatureModule,
  FeatureRegistry,
  isDevelopment,
  kind,
  PipelineEvents,
  withAsyncOptions,
  withLeadingSlash,
  withOptions,
  type AnyAsyncOptions,
  type AsyncOptions,
  type BootContext,
  type DiscoveredEndpoint,
  type HttpExchange,
  type InferredAsyncOptions,
  type Kind,
  type RefusalEvent,
} from '../../core/src/index.js';
import { Resources } from '../../readiness/src/index.js';
import { optional, viewEndpoints } from './app-view.js';
import { CONTENT_SECURITY_POLICY, renderPage } from './page/page.js';
import { describeRoute, reportOf } from './report.js';
import { holdersOf, outcomesFor, roleViewsOf, schemesOf } from './role-view.js';
import { ShadowView } from './shadow-view.js';
import { whyOf } from './why.js';

export interface InspectorOptions {
  /** Where the page is served, free of any prefix. Without it there is no page. */
  path?: string;
  /** Who may see it: anything that `@Authorize` takes. Outside development it is required. */
  policy?: PolicyRef | AuthorizeOptions;
}

export const inspectorOptions = kind.group<InspectorOptions>()({
  path: kind.path,
  // It is read as the page's @Authorize.
  policy: kind.code as Kind<object | string>,
});

const OPTIONS = Symbol('InspectorOptions');
const NAME = 'Inspector.page';
const MAX_REFUSALS = 50;
/** The grid is worked out while other requests wait, so it comes in parts. */
const ROLES_IN_GRID = 12;

function indexAmong(list: readonly unknown[], given: unknown): number {
  const index = typeof given === 'string' && /^\d+$/.test(given) ? Number(given) : Infinity;
  if (index < list.length) return index;
  throw new NotFoundException('There is no such role or endpoint');
}

/** A page that shows the endpoint report, readiness, and this instance's last 50 refusals. */
@FeatureModule(OPTIONS, inspectorOptions)
export class InspectorModule {
  private readonly refusals: RefusalEvent[] = [];
  private readonly shadows = new ShadowView();

  constructor(
    @Inject(OPTIONS) private readonly options: InspectorOptions,
    private readonly app: ModuleRef,
    private readonly registry: FeatureRegistry,
    private readonly events: PipelineEvents,
  ) {
    const plan = (endpoint: DiscoveredEndpoint, boot: BootContext) => {
      if (endpoint.name === NAME) this.checkIsClosed(endpoint, boot);
      return undefined;
    };

    registry.addFeature({ name: 'InspectorModule', setUp: () => this.setUp(), plan }, {});
  }

  static forRoot(options: InspectorOptions = {}): DynamicModule {
    return withOptions(InspectorModule, options);
  }

  static forRootAsync<const Tokens extends readonly unknown[]>(
    options: InferredAsyncOptions<InspectorOptions, Tokens>,
  ): DynamicModule;
  static forRootAsync(options: AsyncOptions<InspectorOptions>): DynamicModule;
  static forRootAsync(options: AnyAsyncOptions<InspectorOptions>): DynamicModule {
    return withAsyncOptions(InspectorModule, options);
  }

  private setUp(): void {
    const { path, policy } = this.options;
    if (path === undefined) return;

    this.events.refusals.subscribe((refusal) => {
      if (this.refusals.unshift(refusal) > MAX_REFUSALS) this.refusals.pop();
    });
    this.events.shadows.subscribe((event) => this.shadows.note(event));
    const marks = policy === undefined ? {} : { [AUTHORIZE]: [policy] };
    this.registry.mount({
      name: NAME,
      method: 'GET',
      path: withLeadingSlash(path),
      marks,
      handle: (exchange) => this.serve(exchange),
    });
  }

  private checkIsClosed(endpoint: DiscoveredEndpoint, boot: BootContext): void {
    const rule = optional(this.app, AccessPlanner)?.byEndpoint.get(endpoint)?.rule;
    const refusesGuests = this.options.policy !== undefined && !(rule && predict(rule));
    if (isDevelopment() || refusesGuests) return;
    boot.problem(
      'GATEHOUSE_DEV_ONLY',
      'would be open to anyone, and NODE_ENV is not development or test.',
      'Give InspectorModule a policy, or leave out its path.',
    );
  }

  private async serve(exchange: HttpExchange): Promise<void> {
    const state = {
      resources: optional(this.app, Resources)?.snapshot().resources ?? [],
      refusals: this.refusals,
      shadows: this.shadows.tallies,
    };
    const send = (type: string, text: string) => {
      const headers = [
        ['content-type', `${type}; charset=utf-8`],
        ['cache-control', 'no-store'],
        ['content-security-policy', CONTENT_SECURITY_POLICY],
        ['x-content-type-options', 'nosniff'],
      ] as const;
      exchange.answer = { status: 200, headers, bytes: Buffer.from(text) };
    };
    const sendJson = (value: unknown) => send('application/json', JSON.stringify(value));
    const { query } = exchange;
    if (query.state !== undefined) return sendJson(state);

    const views = await viewEndpoints(this.app);
    const roleViews = roleViewsOf(this.app, views);
    if (query.grid !== undefined) {
      const first = indexAmong(roleViews, query.grid);
      const columns = roleViews.slice(first, first + ROLES_IN_GRID);
      return sendJson(
        columns.map((it) => ({ label: it.label, outcomes: outcomesFor(this.app, views, it) })),
      );
    }
    if (query.as !== undefined) {
      const chosen = roleViews.find(({ label }) => label === query.as);
      if (!chosen) throw new NotFoundException('There is no such role');
      if (query.why === undefined) return sendJson(outcomesFor(this.app, views, chosen));
      return sendJson(
        whyOf(views[indexAmong(views, query.why)]!, chosen.visitor, schemesOf(this.app)),
      );
    }

    const endpoints = views.map(reportOf).map((it) => ({
      ...it,
      labels: it.routes.map(describeRoute),
      holders: holdersOf(this.app, it.permissions),
    }));
    send(
      'text/html',
      renderPage({
        endpoints,
        roleViews: roleViews.map(({ label }) => label),
        rolesInGrid: ROLES_IN_GRID,
        ...state,
      }),
    );
  }
}
