import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { catchError, tap, type Observable } from 'rxjs';
import { httpExchangeOf } from '../exchange/http-exchange.js';
import { statusOf } from './run-steps.js';

/**
 * Stands outside the app's interceptors. Where a step has handed them a stand-in for the handler's
 * value and they fail on it, this runs the request through them once more, for the real one.
 */
export const retryInterceptor: NestInterceptor = {
  intercept(context: ExecutionContext, handler: CallHandler): Observable<unknown> {
    const exchange =
      context.getType() === 'http' ? httpExchangeOf(context.getArgByIndex(0)) : undefined;
    if (!exchange?.plan?.hasStandIn) return handler.handle();

    return handler.handle().pipe(
      catchError((error: unknown) => {
        const { standIn } = exchange;
        // With no answer, the error is a step's own.
        if (!standIn || !exchange.answer || statusOf(error) < 500) throw error;
        standIn.hasFailed = true;
        standIn.undo();
        exchange.answer = exchange.result = undefined;
        return handler.handle().pipe(tap({ complete: () => standIn.blame(error) }));
      }),
    );
  },
};
