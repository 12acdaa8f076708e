import { Injectable, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { httpExchangeOf } from '../http/http-exchange.js';
import type { Supplier } from '../setup/class-resolver.js';
import { andThen, type Awaitable } from '../util/awaitable.js';

/** What a test has put in the guard's place, with `overrideGuard` or `overrideProvider`. */
@Injectable()
export class GuardOverride {
  supplier: Supplier<CanActivate> | undefined;
  /** The replacement can be reached through two of the package's guards, and runs once. */
  private readonly calls = new WeakSet<ExecutionContext>();

  /** The replacement's answer, or `undefined` if there is none. */
  canActivate(call: ExecutionContext): Awaitable<boolean> | undefined {
    const replacement = this.supplier?.instance;
    return replacement && this.ask(replacement, call);
  }

  private ask(replacement: CanActivate, call: ExecutionContext): Awaitable<boolean> {
    if (this.calls.has(call)) return true;
    this.calls.add(call);
    // No step is going to read a body that was held back for the checks.
    const exchange = call.getType() === 'http' ? httpExchangeOf(call.getArgByIndex(0)) : undefined;
    return andThen(
      exchange?.pendingBody?.read(),
      () => (replacement.canActivate(call) as Awaitable<boolean> | undefined) ?? false,
    );
  }
}
