import { types } from 'node:util';
import { isThenable, noop, orUndefined } from './awaitable.js';
import { digest } from './text.js';

/** Keys count too. */
const MAX_VALUES = 20_000;

/** The source of a class with private fields, as it is written or compiled, with state in a WeakMap, or built in. */
const HAS_HIDDEN_STATE = /\.#[\w$]|\.get\(this\)|_class_?private_?field|\[native code\]/i;

/** For each prototype, the names of its getters, or `undefined` if its objects hold more than can be read. */
const gettersByPrototype = new WeakMap<object, readonly string[] | undefined>();

function gettersOf(prototype: object | null): readonly string[] | undefined {
  // Jest gives each test file an `Object.prototype` of its own, so that is told by its place.
  if (prototype === null || Object.getPrototypeOf(prototype) === null) return [];
  if (!gettersByPrototype.has(prototype)) {
    const inherited = gettersOf(Object.getPrototypeOf(prototype) as object);
    const members = Object.getOwnPropertyDescriptors(prototype);
    const own = Object.keys(members).filter((name) => 'get' in members[name]!);
    const isClass = Object.hasOwn(prototype, 'constructor');
    const isReadable = isClass && !HAS_HIDDEN_STATE.test(String(prototype.constructor));
    gettersByPrototype.set(prototype, inherited && isReadable ? [...inherited, ...own] : undefined);
  }
  return gettersByPrototype.get(prototype);
}

/** The kinds of object whose contents are not in their properties. */
function contentsOf(value: object): unknown[] | undefined {
  if (Array.isArray(value)) return ['list', value.length, ...Object.entries(value).flat()];
  if (types.isDate(value)) return ['date', value.getTime()];
  if (types.isMap(value)) return ['map', ...value];
  if (types.isSet(value)) return ['set', ...value];
  if (ArrayBuffer.isView(value))
    return [
      value.constructor.name,
      digest(Buffer.from(value.buffer, value.byteOffset, value.byteLength)),
    ];
  if (value instanceof URL) return ['url', value.href];
  const hex = (value as { toHexString?(): string }).toHexString?.();
  return hex === undefined ? undefined : ['object id', hex];
}

function membersOf(value: object): unknown[] {
  const prototype = Object.getPrototypeOf(value) as object | null;
  const getters = gettersOf(prototype);
  if (!getters) throw new TypeError('The object has state that cannot be read');

  const members: unknown[] = [prototype?.constructor.name];
  for (const key of Reflect.ownKeys(value)) {
    const isBookkeeping =
      typeof key === 'symbol' && !Object.prototype.propertyIsEnumerable.call(value, key);
    const member: unknown = Reflect.get(value, key);
    // Each `Decimal` of decimal.js, which Prisma uses, has its class as a property of its own.
    const isOwnClass = key === 'constructor' && typeof member === 'function';
    if (!isBookkeeping && !isOwnClass) members.push(key, member);
  }
  for (const name of getters) {
    const member = orUndefined((): unknown => Reflect.get(value, name));
    // The getter of a lazy relation starts a query, so it is never called again.
    if (isThenable(member)) {
      gettersByPrototype.set(prototype!, undefined);
      Promise.resolve(member).catch(noop);
    }
    members.push(member);
  }
  return members;
}

/**
 * A hash that differs for any two values which code could tell apart. It does not go by `toJSON()`, which may leave
 * out the very field that matters. It gives `undefined` for a value that holds a function, a promise, a Proxy, an object with
 * private fields, or more than 10,000 fields and items.
 */
export function fingerprintOfValue(root: unknown): string | undefined {
  const seen = new Map<object, number>();
  let text = '';
  let count = 0;
  const add = (value: unknown): void => {
    if (typeof value === 'function' || types.isProxy(value) || ++count > MAX_VALUES)
      throw new TypeError('The value has no fingerprint');
    if (typeof value !== 'object' || value === null) {
      const written = String(value);
      text += `${typeof value}${written.length}:${written}`;
    } else if (seen.has(value)) text += `@${seen.get(value)};`;
    else {
      seen.set(value, seen.size);
      text += '[';
      for (const member of contentsOf(value) ?? membersOf(value)) add(member);
      text += ']';
    }
  };
  return orUndefined(() => (add(root), digest(text)));
}

const MAX_COPIED = 200;

/**
 * A copy that later changes to `root` do not reach. It copies up to 200 plain objects and lists, the dates, sets and maps in them, and
 * `root` itself with its class. Any other instance is shared, and so is an object with private fields.
 */
export function copyOfData(root: unknown): unknown {
  let count = 0;
  const copy = (value: unknown): unknown => {
    if (typeof value !== 'object' || value === null || types.isProxy(value)) return value;
    if (types.isDate(value)) return new Date(value);
    if (types.isSet(value)) return new Set(value);
    if (types.isMap(value)) return new Map(value);
    const prototype = Object.getPrototypeOf(value) as object | null;
    const isPlain = prototype === null || Object.getPrototypeOf(prototype) === null;
    const canBeCopied = isPlain || Array.isArray(value) || (count === 0 && gettersOf(prototype));
    if (!canBeCopied || ++count > MAX_COPIED) return value;
    if (Array.isArray(value)) return Array.from(value, copy);
    const members = Object.getOwnPropertyDescriptors(value);
    for (const member of Object.values(members))
      if ('value' in member) member.value = copy(member.value);
    return Object.create(prototype, members);
  };
  return copy(root);
}
