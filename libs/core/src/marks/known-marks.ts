import type { BootProblem } from '../boot/boot-error.js';
import type { Transport } from '../endpoints/endpoint.js';

import { listOf } from '../util/text.js';

export interface MarkDefinition {
  readonly key: string;
  /** The decorator, such as `@Authorize`. */
  readonly name: string;
  /** The module that enforces it. */
  readonly module: string;
  /** Where it has a meaning. By default, everywhere. */
  readonly transports?: readonly Transport[];
  /** It lifts a check, so nothing is lost where it is not enforced. */
  readonly opens?: boolean;
  /** It belongs on any provider, and not on endpoints alone. */
  readonly anywhere?: boolean;
}

/** Filled as the decorators are loaded, so that a mark is known even when its module is missing. */
export const knownMarks = new Map<unknown, MarkDefinition>();

const applied = new WeakMap<object, Map<unknown, MarkDefinition[]>>();

/** Notes a mark by its method's name, which a later decorator cannot replace as it can the function. */
export function noteMark(prototype: object, name: unknown, mark: MarkDefinition): void {
  const methods = applied.get(prototype) ?? new Map<unknown, MarkDefinition[]>();
  applied.set(prototype, methods.set(name, [...(methods.get(name) ?? []), mark]));
}

/** The marks that were put on a method, and are missing from the function that it now has. */
export function lostMarks(prototype: object, name: string, method: object): MarkDefinition[] {
  const marks = applied.get(prototype)?.get(name) ?? [];
  const countOf = (mark: MarkDefinition) =>
    listOf<unknown>(Reflect.getOwnMetadata(mark.key, method)).length;
  return marks.filter((mark) => countOf(mark) < marks.filter((it) => it === mark).length);
}

/** The marks among metadata `keys` that something has to enforce. */
export function demandsAmong(keys: readonly unknown[]): MarkDefinition[] {
  return keys.flatMap((key) => knownMarks.get(key) ?? []).filter((mark) => !mark.opens);
}

export function missingModule(mark: MarkDefinition, endpoint?: string): BootProblem {
  return {
    code: 'GATEHOUSE_MISSING_MODULE',
    endpoint,
    message: `has ${mark.name}, but nothing enforces it.`,
    fix: `Add ${mark.module}.forRoot() to the imports of the root module.`,
  };
}
