import { Injectable } from '@nestjs/common';
import { ContextStorage, isThenable } from '../../core/src/index.js';

/** Adds spans of the app's own to `Server-Timing`. */
@Injectable()
export class Timing {
  constructor(private readonly context: ContextStorage) {
    context.readers.add(Timing);
  }

  /**
   * Runs `work`, and times it until it returns or its promise settles. Outside a request it only
   * runs it. A request keeps its first 32 spans.
   *
   * @example
   * const rows = await timing.measure('db', () => missions.findAll());
   */
  measure<T>(name: string, work: () => T): T {
    const { exchange } = this.context;
    if (!exchange?.spans) return work();

    const startedAt = performance.now();
    const stop = () =>
      exchange.addSpan(
        name.slice(0, 64).replace(/[^\w.-]/g, '_') || '_',
        performance.now() - startedAt,
      );
    let result: T | undefined;
    try {
      // Query builders run each time that `then` is called, so it is called once and passed on.
      result = work();
      return isThenable(result) ? (Promise.resolve(result).finally(stop) as T) : result;
    } finally {
      if (!isThenable(result)) stop();
    }
  }
}
