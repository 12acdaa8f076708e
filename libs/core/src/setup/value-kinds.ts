// The kinds of options that have one value. Each takes it as people supply it, or says what is wrong with it.
import { MAX_TIMER, toMilliseconds, type Duration } from '../util/duration.js';
import { isHttpToken } from '../util/text.js';
import type { Kind } from './kind.js';
import type { Place } from './place.js';
import { tidySetting } from './tidy.js';

/** Bytes, or a number with a unit: `'100kb'`, `'10mb'`, `'1gb'`. A kilobyte is 1,024 bytes. */
export type ByteSize = number | string;

const GIVE_BOOLEAN = 'Give it a boolean.';

/** A function, a class or another object that only code can supply. Whoever uses it checks it. */
export const code: Kind<object> = { name: 'code', read: (value) => value };

/** It is left as it is, and no message shows it. Whoever uses it accepts each of its `formsOfSecret`. */
export const secret: Kind<string | Uint8Array | undefined> = {
  name: 'secret',
  read: (value) => value,
};

/** Nothing else is taken for a boolean, since a guess could switch a protection off. */
export const flag: Kind<boolean> = {
  name: 'flag',
  read(value, place) {
    if (typeof value === 'boolean') return value;
    const stopsBoot = typeof value === 'string' && /^(true|false|no|off|0)$/i.test(value);
    place[stopsBoot ? 'refuse' : 'warn'](value, 'is not a boolean', GIVE_BOOLEAN);
    return value;
  },
};

/** A flag that no release has booted with when it had another kind of value. */
export const strictFlag: Kind<boolean> = {
  name: 'flag',
  read(value, place) {
    if (typeof value !== 'boolean') place.refuse(value, 'is not a boolean', GIVE_BOOLEAN);
    return value;
  },
};

/** A flag with which a release has booted when it was `'off'`, and that is safe to switch off. */
export const harmlessFlag: Kind<boolean> = {
  name: 'flag',
  read(value, place) {
    if (typeof value !== 'string' || !/^(no|off|0)$/i.test(tidySetting(value)))
      return flag.read(value, place);
    place.warn(value, 'is taken for false', GIVE_BOOLEAN);
    return false;
  },
};

export function count({ least = 1, most = Number.MAX_SAFE_INTEGER } = {}): Kind<
  number | string,
  number
> {
  const range = most >= Number.MAX_SAFE_INTEGER ? `${least} or more` : `from ${least} to ${most}`;
  return {
    name: 'count',
    read(value, place) {
      const text = tidySetting(value);
      const found = typeof text === 'string' && /^(\d+|Infinity)$/.test(text) ? Number(text) : text;
      const isWhole = typeof found === 'number' && Math.floor(found) === found;
      if (isWhole && found >= least && found <= most) return found;
      place.refuse(value, 'is not a number that it can have', `Use a whole number, ${range}.`);
      return least;
    },
  };
}

export const size: Kind<ByteSize, number> = {
  name: 'size',
  read(value, place) {
    const text = tidySetting(String(value)).toLowerCase();
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$/.exec(text) ?? [];
    const bytes = Math.floor(Number(amount) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit));
    if (bytes > 0) return bytes;
    place.refuse(
      value,
      'is not a size',
      "Use a number of bytes above zero, or text such as '10mb'.",
    );
    return 1;
  },
};

function millisecondsOf(value: unknown, place: Place, usualLeast: number): number {
  let ms: number;
  const tidy = tidySetting(value as Duration);
  try {
    ms = toMilliseconds(tidy);
  } catch {
    const fix = "Use a number of milliseconds, or text with a unit, like '30s'.";
    place.refuse(value, 'is not a duration', fix);
    return 1;
  }
  // In an environment variable, a small number nearly always means seconds.
  const least = typeof value === 'string' ? Math.max(usualLeast, 1000) : usualLeast;
  if (ms === Number(tidy) && ms > 0 && ms < least)
    place.warn(
      ms,
      `means ${ms} milliseconds`,
      `Write '${ms}s' for seconds, or '${ms}ms' to keep it.`,
    );
  return ms;
}

/** Gives milliseconds. A number with no unit that is under `usualLeast` was probably meant as seconds, and draws a warning. */
export function duration(usualLeast = 1000): Kind<Duration, number> {
  return { name: 'duration', read: (value, place) => millisecondsOf(value, place, usualLeast) };
}

/** A duration for `setTimeout`. It is capped, since a timer that is too long would fire at once. */
export function timer(usualLeast = 0): Kind<Duration, number> {
  return {
    name: 'duration',
    read: (value, place) => Math.min(millisecondsOf(value, place, usualLeast), MAX_TIMER),
  };
}

const tidyKind = (name: string): Kind<string> => ({ name, read: tidySetting });

export const name = tidyKind('name');
export const path = tidyKind('path');
export const address = tidyKind('address');

/** The name of a header, a cookie or a parameter. */
export const httpName: Kind<string> = {
  name: 'name',
  read(value, place) {
    const tidy = tidySetting(value);
    if (isHttpToken(tidy)) return tidy;
    place.refuse(
      value,
      'cannot name a header, cookie or parameter',
      'Use letters, digits, - and _.',
    );
    return String(tidy);
  },
};

/** A distinguished name, such as `CN=Admins,DC=example`, has commas of its own. */
export function warnIfSeveral(value: unknown, place: Place): void {
  if (typeof value === 'string' && value.includes(',') && !value.includes('='))
    place.warn(value, 'has a comma, but counts as one name', 'For several, give a list.');
}

/** A name that is never changed, since that could let in someone new or lose what is stored under it. */
export const exactName: Kind<string | number | boolean> = {
  name: 'exact name',
  read(value, place) {
    if (tidySetting(value) !== value)
      place.warn(
        value,
        'has a space, a line end or quotes that count as part of it',
        'Take them off.',
      );
    else warnIfSeveral(value, place);
    return value;
  },
};

/** One of a few words, in any case. */
export function choice<const T extends string>(...values: T[]): Kind<T> {
  const fix = `Use ${values.map((it) => `'${it}'`).join(' or ')}.`;
  return {
    name: 'choice',
    values,
    read(value, place) {
      const text = typeof value === 'string' && tidySetting(value).toLowerCase();
      const known = values.find((it) => it.toLowerCase() === text);
      if (!known) place.report(`its "${place.path}" is not known.`, fix);
      return known ?? value;
    },
  };
}
