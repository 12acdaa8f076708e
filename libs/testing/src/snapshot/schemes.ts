import { SchemeFactory, type SchemeSource } from '../../../access/src/index.js';
import {
  fingerprintOfCode,
  fingerprintOfSettings,
  isRecord,
  listOf,
} from '../../../core/src/index.js';
import type { SchemeData } from './format.js';

const MAX_DEPTH = 3;

/** The hashes of the functions and classes among some options. A class that is given as `validate` is used by that method. */
function codeIn(value: unknown, name = '', depth = 0): string[] {
  if (typeof value === 'function') {
    const isMethod = typeof (value.prototype as Record<string, unknown>)?.[name] === 'function';
    return [`${name} ${fingerprintOfCode(value, isMethod ? name : undefined)}`];
  }
  // A store or a key is made elsewhere.
  if (depth > MAX_DEPTH || name === 'store' || typeof value !== 'object' || !value) return [];
  const isData = Array.isArray(value) || value.constructor?.name === 'Object';
  return isData ? Object.entries(value).flatMap(([key, it]) => codeIn(it, key, depth + 1)) : [];
}

export function schemeDataOf(source: SchemeSource): SchemeData {
  const hashOf = (code: string[]) =>
    code.length > 0 && { code: fingerprintOfSettings(code.toSorted()) };
  if (!(source instanceof SchemeFactory)) {
    const isInstance = typeof source === 'object' && source.constructor?.name !== 'Object';
    return { options: {}, ...hashOf(codeIn(isInstance ? source.constructor : source)) };
  }
  const { options, described, appCode } = source.recipe;
  const given = Object.entries(options as Record<string, unknown>).filter(
    ([, value]) => value !== undefined && value !== null,
  );
  const shown = ([name, value]: [string, unknown]) => {
    const isChoice =
      typeof value === 'string' && described?.fields?.[name]?.values?.includes(value);
    return [name, typeof value === 'boolean' || isChoice ? (value as string) : 'set'] as const;
  };
  return {
    options: Object.fromEntries(given.toSorted(([a], [b]) => (a < b ? -1 : 1)).map(shown)),
    ...hashOf([...codeIn(options), ...listOf(appCode).map((it) => fingerprintOfSettings(it))]),
  };
}

/** Fixed keys are the one way to give a `limitTo` with no code. */
export function hasLimitedKey(source: SchemeSource): boolean {
  const { keys } = (source instanceof SchemeFactory ? source.recipe.options : {}) as {
    keys?: unknown;
  };
  return listOf(keys).some((it) => isRecord(it) && Boolean(it.limitTo));
}
