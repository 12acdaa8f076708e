import { Slot, wasSentWhole, type HttpExchange } from '../../core/src/index.js';
import type { RequestRecord } from './options.js';

/** What nginx logs for a caller who left first. It is never sent. */
const CLIENT_CLOSED = 499;

const arrival = new Slot<number>();

/** When the request arrived, by `performance.now()`. The first call starts its clock. */
export function arrivalTimeOf(exchange: HttpExchange): number {
  return arrival.get(exchange) ?? arrival.set(exchange, performance.now());
}

/** Calls `report` once, when the request is over. */
export function whenOver(
  exchange: HttpExchange,
  report: (record: RequestRecord, exchange: HttpExchange) => void,
): void {
  const arrivedAt = arrivalTimeOf(exchange);
  exchange.onFinished(() => {
    const response = exchange.rawResponse;
    report(
      {
        id: exchange.id,
        method: exchange.method,
        route: exchange.route,
        endpoint: exchange.plan?.endpoint.name,
        status: response.headersSent ? response.statusCode : CLIENT_CLOSED,
        outcome: exchange.outcome.endingIn(exchange.status).kind,
        durationMs: Math.round((performance.now() - arrivedAt) * 100) / 100,
        principal: exchange.principal,
        cache: exchange.cache,
        aborted: !wasSentWhole(exchange.rawRequest, response),
      },
      exchange,
    );
  });
}
