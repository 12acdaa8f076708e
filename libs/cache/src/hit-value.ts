// On a hit, the app's outer interceptors still want the handler's value. It is not stored whole,
// since it may hold what a serializer leaves out, such as the hash of a password.
import type { OutgoingHttpHeaders } from 'node:http';
import { Stream } from 'node:stream';
import { StreamableFile } from '@nestjs/common';
import { isRecord } from '../../core/src/index.js';
import type { Entry } from './entry.js';

/** Weakly, so that these do not count against the store's bound. */
const parsed = new WeakMap<Entry, WeakRef<object>>();

const isObject = (value: unknown) => typeof value === 'object' && value !== null;
const kindOf = (value: unknown) => (Array.isArray(value) ? 'list' : isRecord(value));

function readBody({ content, body }: Pick<Entry, 'content' | 'body'>): unknown {
  const type = content.find(([name]) => name === 'content-type')?.[1] ?? '';
  if (typeof type !== 'string' || type.startsWith('text/')) return body.toString();
  try {
    return type.includes('json') ? JSON.parse(body.toString()) : undefined;
  } catch {
    return undefined;
  }
}

/** Blanks the text, and the numbers of class instances, that the response did not carry. */
function blanker(sent: unknown, headers: OutgoingHttpHeaders) {
  const carried = new Set<unknown>();
  JSON.stringify(sent, (_, value: unknown) => (carried.add(value), value));
  const head = Object.values(headers).join('\n');

  return function blank(this: Record<string, unknown>, key: string, value: unknown): unknown {
    if (ArrayBuffer.isView(this[key])) return null;
    const isPlain = Array.isArray(this) || Object.getPrototypeOf(this) === Object.prototype;
    const mayBeSecret = typeof value === 'string' || (typeof value === 'number' && !isPlain);
    if (!mayBeSecret || carried.has(value) || head.includes(String(value))) return value;
    return typeof value === 'string' ? '' : 0;
  };
}

/** What an entry needs besides its body to give `result` back. `headers` are all that were sent. */
export function cluesTo(
  result: unknown,
  entry: Pick<Entry, 'content' | 'body'>,
  headers: OutgoingHttpHeaders,
  maxLength: number,
): Pick<Entry, 'envelopeKey' | 'unsent'> {
  const isBytes = [Stream, StreamableFile, Uint8Array].some((type) => result instanceof type);
  if (result === undefined || isBytes) return {};
  try {
    const own = JSON.stringify(result);
    if (own === entry.body.toString()) return {};
    const sent = readBody(entry);
    const envelopeKey = isRecord(sent)
      ? Object.keys(sent).find((key) => JSON.stringify(sent[key]) === own)
      : undefined;
    if (envelopeKey !== undefined) return { envelopeKey };
    if (sent === result || (Array.isArray(sent) && Array.isArray(result))) return {};

    let rest: unknown = JSON.parse(JSON.stringify(result, blanker(sent, headers)));
    if (isRecord(sent) && isRecord(rest)) {
      const isLost = ([key, value]: [string, unknown]) =>
        !Object.hasOwn(sent, key) || kindOf(sent[key]) !== kindOf(value);
      rest = Object.fromEntries(Object.entries(rest).filter(isLost));
    }
    const unsent = JSON.stringify(rest);
    return unsent.length > maxLength ? {} : { unsent };
  } catch {
    // It has no JSON form.
    return {};
  }
}

export function valueOf(entry: Entry): unknown {
  const known = parsed.get(entry)?.deref();
  if (known) return known;

  let value = readBody(entry);
  if (entry.envelopeKey !== undefined && isRecord(value)) value = value[entry.envelopeKey];
  else if (entry.unsent !== undefined) {
    const rest: unknown = JSON.parse(entry.unsent);
    value = isRecord(value) && isRecord(rest) ? { ...value, ...rest } : rest;
  }
  if (isObject(value)) parsed.set(entry, new WeakRef(value));
  return value;
}
