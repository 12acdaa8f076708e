// Tells whether the app's code has changed from one build to the next. It sees a function's own text, and not what that
// calls or takes from the scope around it.
import { types } from 'node:util';
import { isClass } from './classes.js';
import { digest } from './text.js';

const LENGTH = 16;
const MAX_DEPTH = 6;
const MAX_VALUES = 20_000;

/** Line ends and indentation differ between checkouts, and Vite numbers the imports of a file. */
function textOf(code: object): string {
  return (
    Function.prototype.toString
      .call(code)
      // A bound function shows only its name.
      .replace('[native code]', () => (code as { name: string }).name)
      .replace(/\s*\n\s*/g, '\n')
      .replace(/__vi(?:te_ssr)?_import_\d+__/g, 'imported')
  );
}

function lineageOf(type: unknown): { prototype: object }[] {
  const isBuiltIn = type === Function.prototype || type === Object;
  if (typeof type !== 'function' || isBuiltIn) return [];
  return [type as { prototype: object }, ...lineageOf(Object.getPrototypeOf(type))];
}

/** A class and its base classes. With `used`, it leaves out the methods that nothing else in them mentions. */
function textOfClass(type: unknown, used?: string): string {
  const lineage = lineageOf(type);
  const whole = lineage.map(textOf).join('\n');
  if (used === undefined) return whole;

  const methods = lineage.flatMap(({ prototype }) =>
    Object.entries(Object.getOwnPropertyDescriptors(prototype)).flatMap(([name, { value }]) =>
      typeof value === 'function' && name !== 'constructor'
        ? { name, text: textOf(value as object) }
        : [],
    ),
  );
  let unused = methods.filter(({ name }) => name !== used);
  for (;;) {
    const kept = unused.reduce((text, method) => text.replace(method.text, ''), whole);
    const words = new Set(kept.match(/[\p{ID_Continue}$]+/gu));
    const stillUnused = unused.filter(({ name }) => !words.has(name));
    if (stillUnused.length === unused.length) return kept.replace(/\s*\n\s*/g, '\n');
    unused = stillUnused;
  }
}

const known = new WeakMap<object, Map<string | undefined, string>>();

/** A short hash of a function, or of as much of a class as its `method` uses. */
export function fingerprintOfCode(code: object, method?: string): string {
  const byMethod = known.get(code) ?? new Map<string | undefined, string>();
  known.set(code, byMethod);
  if (!byMethod.has(method)) {
    const text = isClass(code) ? textOfClass(code, method) : textOf(code);
    byMethod.set(method, digest(text).slice(0, LENGTH));
  }
  return byMethod.get(method)!;
}

/**
 * A short hash of settings that may hold code. An instance counts by its class and its public fields. With `isService`, an
 * instance within `root` counts by its name alone, since it is a dependency.
 */
export function fingerprintOfSettings(root: unknown, { isService = false } = {}): string {
  let count = 0;
  const formOf = (value: unknown, depth: number): unknown => {
    if (typeof value === 'function') return ['code', fingerprintOfCode(value)];
    if (typeof value !== 'object' || value === null) return [typeof value, String(value)];
    if (types.isDate(value)) return ['date', value.getTime()];
    if (types.isRegExp(value)) return ['pattern', String(value)];
    if (isService && depth > 0 && isClass(value.constructor))
      return ['instance', value.constructor.name];
    if (depth > MAX_DEPTH || (count += Object.keys(value).length) > MAX_VALUES) return [];
    const members = types.isMap(value) || types.isSet(value) ? [...value] : Object.entries(value);
    return [
      isClass(value.constructor) ? fingerprintOfCode(value.constructor) : '',
      members.map((it) =>
        Array.isArray(it) ? it.map((part) => formOf(part, depth + 1)) : formOf(it, depth + 1),
      ),
    ];
  };
  return digest(JSON.stringify(formOf(root, 0))).slice(0, LENGTH);
}
