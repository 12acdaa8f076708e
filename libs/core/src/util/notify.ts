import type { Logger } from '@nestjs/common';
import { attempt, noop } from './awaitable.js';
import { traceOf } from './text.js';

/** Calls a listener of the app's. Its failure is logged, and changes no outcome. */
export function notify(logger: Logger, name: string, listener: () => unknown): void {
  void attempt(listener, noop, (error) => logger.error(`${name} threw`, traceOf(error)));
}
