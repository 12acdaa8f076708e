import { StreamableFile } from '@nestjs/common';
import type { AbstractHttpAdapter } from '@nestjs/core';
import type { Endpoint } from '../contracts/endpoint.js';
import { NEST } from '../nest/metadata.js';
import type { Platform } from './adapters/platform.js';
import { httpExchangeOf, type HttpExchange } from './http-exchange.js';

/**
 * Once its interceptors complete, Nest always sends something: the value, a view or a redirect.
 * When a step has answered in the handler's place, this sends that answer at the same point. So
 * the app's interceptors complete as usual, and nothing is written twice.
 */
export function takeOverReplies(
  adapter: AbstractHttpAdapter,
  platform: Platform,
  endpoints: readonly Endpoint[],
): void {
  const answered = (response: object): HttpExchange | undefined => {
    const raw = platform.rawResponse(response);
    const exchange = httpExchangeOf(raw.req) ?? httpExchangeOf(raw);
    if (!exchange?.hasReachedGuard || !exchange.answered) return undefined;
    // A new error status means that an interceptor of the app has thrown, and an exception filter
    // is answering.
    const isFilter = raw.statusCode >= 400 && raw.statusCode !== exchange.statusAfterSteps;
    return exchange.answer && isFilter ? undefined : exchange;
  };

  const reply = adapter.reply.bind(adapter);
  adapter.reply = (response: object, body: unknown, status?: number): unknown => {
    const exchange = answered(response);
    // Nest names a status only when it answers for an exception.
    if (!exchange || status !== undefined) return reply(response, body, status);
    if (body instanceof StreamableFile) body.getStream().destroy();
    return exchange.flush();
  };

  for (const name of ['render', 'redirect'] as const) {
    if (!endpoints.some((endpoint) => endpoint.metadata(NEST[name]))) continue;
    const original = adapter[name].bind(adapter) as (...args: unknown[]) => unknown;
    adapter[name] = (response: object, ...args: unknown[]) => {
      const exchange = answered(response);
      return exchange?.endpoint.metadata(NEST[name])
        ? exchange.flush()
        : original(response, ...args);
    };
  }
}
