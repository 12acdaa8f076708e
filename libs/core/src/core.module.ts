import {
  Global,
  Module,
  type NestModule,
  type OnApplicationBootstrap,
  type OnModuleInit,
} from '@nestjs/common';
import { AppEnhancers } from './compile/app-guards.js';
import { FeatureRegistry } from './compile/feature-registry.js';
import { LateArrivals } from './compile/late-arrivals.js';
import { Endpoints, Pipeline } from './compile/pipeline.js';
import { PlanCompiler } from './compile/plan-compiler.js';
import { CallerFacts } from './exchange/caller-facts.js';
import { ContextStorage } from './exchange/context-storage.js';
import { PipelineEvents } from './exchange/events.js';
import { FloodFilter } from './exchange/flood-filter.js';
import { RequestContext } from './exchange/request-context.js';
import { HttpHost } from './http/http-host.js';
import { CORE_IS_LOADED } from './marks/mark-sentinel.js';
import { TRANSPORT_DRIVERS, type TransportDriver } from './messages/transport-driver.js';
import { keepTicksFast } from './nest/fast-ticks.js';
import { CallReporter } from './run/call-reporter.js';
import { GatehouseGuard, MessageGuard } from './run/gatehouse.guard.js';
import { GuardOverride } from './run/guard-override.js';
import { GuardRunner } from './run/guard-runner.js';
import { MessageRunner } from './run/message-runner.js';
import { NestInstaller } from './run/nest-installer.js';
import { RequestRunner } from './run/request-runner.js';
import { GraphqlDriver } from './transports/graphql/graphql.driver.js';
import { RpcDriver } from './transports/rpc/rpc.driver.js';
import { WsDriver } from './transports/ws/ws.driver.js';

// The boot itself would be too late.
keepTicksFast();

/** To add a transport, add its driver here. */
const DRIVERS = [WsDriver, RpcDriver, GraphqlDriver];

const exported = [
  AppEnhancers,
  CallerFacts,
  ContextStorage,
  Endpoints,
  FeatureRegistry,
  FloodFilter,
  GatehouseGuard,
  GuardRunner,
  HttpHost,
  Pipeline,
  PipelineEvents,
  PlanCompiler,
  RequestContext,
  { provide: CORE_IS_LOADED, useValue: true },
];

const internal = [
  ...DRIVERS,
  { provide: TRANSPORT_DRIVERS, inject: DRIVERS, useFactory: (...all: TransportDriver[]) => all },
  CallReporter,
  GuardOverride,
  LateArrivals,
  MessageGuard,
  MessageRunner,
  NestInstaller,
  RequestRunner,
];

/** Every module of the package imports this one, so that an app has a single instance of it. */
@Global()
@Module({ providers: [...exported, ...internal], exports: exported })
export class CoreModule implements NestModule, OnModuleInit, OnApplicationBootstrap {
  constructor(private readonly installer: NestInstaller) {}

  /** This is the one hook that Nest calls between the app's configuration and its router. */
  async configure(): Promise<void> {
    await this.installer.beforeRoutes();
  }

  onModuleInit(): Promise<void> {
    return this.installer.beforeRequests();
  }

  onApplicationBootstrap(): void {
    this.installer.checkStarted();
  }
}
