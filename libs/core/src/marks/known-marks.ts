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

type Applied = [mark: MarkDefinition, value: unknown];

const applied = new WeakMap<object, Map<unknown, Applied[]>>();

/**
 * Notes a mark of a class or, with `name`, of a prototype's method. A later decorator can replace the
 * method or the metadata, but not this.
 */
export function noteMark(
  owner: object,
  name: unknown,
  mark: MarkDefinition,
  values: readonly unknown[],
): void {
  const byName = applied.get(owner) ?? new Map<unknown, Applied[]>();
  const added = values.map((value): Applied => [mark, value]);
  applied.set(owner, byName.set(name, [...(byName.get(name) ?? []), ...added]));
}

/** The marks that were noted, and are missing from `holder`: the class, or the method as it now is. */
export function lostMarks(
  owner: object,
  name: string | undefined,
  holder: object,
): MarkDefinition[] {
  const isLost = ([{ key }, value]: Applied) =>
    !listOf<unknown>(Reflect.getOwnMetadata(key, holder)).includes(value);
  return (applied.get(owner)?.get(name) ?? []).filter(isLost).map(([mark]) => mark);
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
