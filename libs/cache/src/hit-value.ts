import { isRecord } from '../../core/src/index.js';
import type { Entry } from './entry.js';

/** Weakly, so that these do not count against the store's bound. */
const parsed = new WeakMap<Entry, WeakRef<object>>();

/** Which property of a JSON body holds the handler's value, if interceptors have wrapped that. */
export function envelopeKeyOf(body: Buffer, result: unknown): string | undefined {
  try {
    const [text, own] = [body.toString(), JSON.stringify(result)];
    const sent: unknown = text === own ? undefined : JSON.parse(text);
    return isRecord(sent)
      ? Object.keys(sent).find((key) => JSON.stringify(sent[key]) === own)
      : undefined;
  } catch {
    return undefined;
  }
}

/**
 * What the app's interceptors get on a hit: the handler's value as it was sent. The value itself is
 * not stored, since it may hold what a serializer leaves out.
 */
export function valueOf(entry: Entry): unknown {
  const type = entry.content.find(([name]) => name === 'content-type')?.[1] ?? '';
  if (typeof type !== 'string' || type.startsWith('text/')) return entry.body.toString();
  if (!type.includes('json')) return undefined;

  let value: unknown = parsed.get(entry)?.deref();
  if (value) return value;
  try {
    value = JSON.parse(entry.body.toString());
  } catch {
    return undefined;
  }
  if (entry.envelopeKey !== undefined && isRecord(value)) value = value[entry.envelopeKey];
  if (typeof value === 'object' && value !== null) parsed.set(entry, new WeakRef(value));
  return value;
}
