import { createHash, timingSafeEqual } from 'node:crypto';
import {
  defineScheme,
  type CredentialSource,
  type OriginOptions,
  type SchemeContext,
  type SchemeResult,
} from '../../../access/src/index.js';
import type {
  Awaitable,
  Duration,
  Exchange,
  Hook,
  IdentityInput,
} from '../../../core/src/index.js';

/** Say where the key is sent (by default the `x-api-key` header), and give `keys`, `validate` or both. */
export interface ApiKeyOptions extends OriginOptions {
  /** The header that has the key. */
  header?: string;
  /** What comes before the key in `Authorization` (or in `header`): `'ApiKey'`, `'type;'`. */
  prefix?: string;
  /** The cookie that has the key. */
  cookie?: string;
  /** The query parameter that has the key. */
  query?: string;
  /** More places to read it from, in the form that `jwtBearer` takes. */
  from?: CredentialSource | readonly CredentialSource[];
  /** Fixed keys, each with the identity that it stands for. */
  keys?: readonly ({ key: string | undefined } & IdentityInput)[];
  /** Looks a key up. `null` or `undefined` refuses it. */
  validate?: Hook<'validate', [key: string, exchange: Exchange], IdentityInput | null | undefined>;
  /**
   * Remembers up to 10,000 keys that `validate` has accepted, in this process. A revoked key works
   * until its entry lapses. An answer for which `validate` has read the exchange or
   * `RequestContext` is not remembered.
   */
  cacheFor?: Duration;
}

const UNKNOWN = 'the key is not known';

const hashOf = (key: string) => createHash('sha256').update(key).digest();

function sourcesOf({
  header,
  prefix,
  cookie,
  query,
  from = [],
}: ApiKeyOptions): CredentialSource[] {
  const sources: CredentialSource[] = [];
  if (header !== undefined || prefix !== undefined)
    sources.push({ header: header ?? 'authorization', prefix });
  if (cookie !== undefined) sources.push({ cookie });
  if (query !== undefined) sources.push({ query });
  sources.push(...[from].flat());
  return sources.length > 0 ? sources : [{ header: 'x-api-key' }];
}

function fixedKeys(
  keys: NonNullable<ApiKeyOptions['keys']>,
  context: SchemeContext,
): (key: string) => Awaitable<SchemeResult> | undefined {
  const known = keys.flatMap(({ key, ...identity }) => {
    const result = context.resultOf(identity, UNKNOWN);
    const tidy = context.secret(key, `the key of "${identity.id}"`);
    // Whoever holds the key may have it with or without the quotes and the line break of its file.
    const forms = new Set([tidy, typeof key === 'string' ? key : tidy]);
    return [...forms].map((form) => ({ hash: hashOf(form), result }));
  });
  return (key) => {
    // All hashes have the same length, and every one is compared, so the time taken tells an
    // attacker nothing.
    const hash = hashOf(key);
    return known.filter((entry) => timingSafeEqual(entry.hash, hash))[0]?.result;
  };
}

export const createApiKey = defineScheme((options: ApiKeyOptions, context) => {
  const { keys, validate, cacheFor, prefix } = options;
  if (!keys && !validate)
    context.problem('it has no way to check a key.', 'Give it keys or validate.');

  const read = context.credential(sourcesOf(options));
  const fixed = keys && fixedKeys(keys, context);
  const hook = validate && context.hook(validate, 'validate');
  const lookUp = (key: string, exchange: Exchange) =>
    context.resultOf(hook?.(exchange, key, exchange), UNKNOWN);
  const verify = cacheFor === undefined ? lookUp : context.remember(cacheFor, lookUp);

  const word = prefix?.trim() ?? '';
  const challenge = context.challenge(/^[\w!#$%&'*+.^`|~-]+$/.test(word) ? word : 'ApiKey', {
    realm: context.name,
  });
  return {
    authenticate(exchange) {
      const key = read(exchange);
      return typeof key === 'string' ? (fixed?.(key) ?? verify(key, exchange)) : key;
    },
    challenge: (_exchange, { status }) => (status === 403 ? undefined : challenge),
  };
});
