import { Inject, Injectable, Logger } from '@nestjs/common';
import {
  FeatureRegistry,
  FloodFilter,
  HttpHost,
  isDevelopment,
  notifier,
  type BootContext,
  type BoundHook,
  type DiscoveredEndpoint,
  type Exchange,
  type Feature,
  type Head,
  type HttpExchange,
  type LibStep,
  type Notify,
} from '../../core/src/index.js';
import { BodyLogger, LOG_BODIES } from './body-logger.js';
import { LogLine } from './log-line.js';
import {
  MODULE,
  TELEMETRY_OPTIONS,
  type RequestRecord,
  type TelemetrySettings,
} from './options.js';
import { arrivalTimeOf, whenOver } from './request-record.js';
import { serverTimingOf } from './server-timing.js';

/** Starts each request's clock, and reports on it in headers and in the log. */
@Injectable()
export class Telemetry implements Feature {
  readonly name = MODULE;
  private readonly logger = new Logger('Request');
  private readonly notify: Notify;
  private readonly idHeader: string | undefined;
  private readonly hasSpans: boolean;
  private showsTiming: BoundHook<[Exchange], boolean> | undefined;
  private isLogged: BoundHook<[RequestRecord], boolean> | undefined;
  private onRequest: BoundHook<[RequestRecord], unknown> | undefined;

  constructor(
    @Inject(TELEMETRY_OPTIONS) private readonly options: TelemetrySettings,
    private readonly bodies: BodyLogger,
    registry: FeatureRegistry,
    http: HttpHost,
    flood: FloodFilter,
  ) {
    this.notify = notifier(this.logger, flood);
    const { requestIdHeader = 'x-request-id', serverTiming = isDevelopment() } = options;
    this.idHeader = requestIdHeader === false ? undefined : requestIdHeader.toLowerCase();
    this.hasSpans = serverTiming !== false;
    registry.addFeature(this, options);
    http.observe((exchange) => this.observe(exchange));
  }

  setUp(boot: BootContext): void {
    const { serverTiming, log, onRequest } = this.options;
    if (serverTiming !== undefined && typeof serverTiming !== 'boolean')
      this.showsTiming = boot.hook(serverTiming, 'test');
    if (typeof log === 'function') this.isLogged = boot.hook(log, 'test');
    this.onRequest = onRequest && boot.hook(onRequest, 'onRequest');
  }

  plan(endpoint: DiscoveredEndpoint): LibStep | undefined {
    if (endpoint.kind === 'connection' || !endpoint.marks(LOG_BODIES).some(Boolean))
      return undefined;
    return {
      stage: 'middleware',
      name: 'BodyLogger',
      run: (exchange, next) => this.bodies.handle(exchange, next),
    };
  }

  private observe(exchange: HttpExchange): void {
    arrivalTimeOf(exchange);
    exchange.idHeader = this.idHeader;
    if (this.hasSpans) exchange.spans = [];
    exchange.onHead(this.addHeaders);
    if (this.options.log !== false || this.onRequest) whenOver(exchange, this.report);
  }

  private readonly addHeaders = (head: Head, exchange: HttpExchange): void => {
    if (this.idHeader) head.set(this.idHeader, exchange.settleId());
    if (this.options.serverTiming !== false && this.maySeeTiming(exchange))
      head.append('server-timing', serverTimingOf(exchange));
  };

  private maySeeTiming(exchange: HttpExchange): boolean {
    const { showsTiming } = this;
    if (!showsTiming) return true;
    // A hidden route has to look like one that does not exist, and so gets no timing either.
    if (!exchange.plan || exchange.outcome.current.status === 404) return false;
    let answer: unknown;
    this.notify('serverTiming', () => (answer = showsTiming(exchange, exchange)));
    return answer === true;
  }

  private readonly report = (record: RequestRecord, exchange: HttpExchange): void => {
    const { onRequest, isLogged, logger } = this;
    if (onRequest) this.notify('onRequest', () => onRequest(exchange, record));
    if (this.options.log === false) return;

    // If the test throws, the record is written.
    let isWanted: unknown = true;
    if (isLogged) this.notify('log', () => (isWanted = isLogged(exchange, record)));
    if (!isWanted) return;

    const level = exchange.isRoutine
      ? 'verbose'
      : record.status >= 500 || record.outcome === 'unavailable'
        ? 'warn'
        : 'log';
    logger[level](new LogLine(record));
  };
}
