import { LRUCache } from 'lru-cache';
import {
  andThen,
  BootContext,
  ContextStorage,
  Dependencies,
  digest,
  ExchangeBase,
  IF_FROM_ENVIRONMENT,
  isHttpToken,
  kind,
  listOf,
  tidySetting,
  toIdentity,
  watchExchange,
  type Kind,
  originalOf,
} from '../../../core/src/index.js';
import type {
  CredentialReader,
  OriginOptions,
  SchemeContext,
} from '../contracts/scheme-context.js';
import { rejected, type SchemeResult } from '../contracts/scheme.js';
import { credentialSources, ORIGIN_FIELDS } from '../contracts/settings.js';
import { isForOneRequest } from '../rules/memo/caller-memo.js';
import { formatChallenge } from './challenge.js';
import { credentialReader, MAX_CREDENTIAL_LENGTH } from './credential.js';
import { originsOf } from './cross-site.js';

const MAX_REMEMBERED = 10_000;

const secret: Kind<string> = {
  name: 'secret',
  read(value, place) {
    const tidy = typeof value === 'string' ? tidySetting(value) : '';
    if (tidy === '') place.refuseUnseen('is not set', IF_FROM_ENVIRONMENT);
    return tidy;
  },
};

/** The kinds that `readOptions` has names for. */
const KINDS = {
  flag: kind.strictFlag,
  count: kind.count({ least: 0 }),
  duration: kind.duration(),
  size: kind.size,
  path: kind.path,
  name: kind.name,
  list: kind.list(kind.name, { mayBeBlank: true }),
  secret,
  address: kind.address,
  from: credentialSources,
  code: kind.code,
};

type VerifyCredential = ReturnType<SchemeContext['remember']>;

function remembering(
  verify: VerifyCredential,
  ttl: number,
  context: ContextStorage,
): VerifyCredential {
  const accepted = new LRUCache<string, { result: SchemeResult; until: number }>({
    max: MAX_REMEMBERED,
  });
  return (credential, exchange) => {
    const hash = digest(credential);
    const entry = accepted.get(hash);
    if (entry && entry.until > Date.now()) return entry.result;
    const until = Date.now() + ttl;
    const dependencies = new Dependencies();
    const work = () => verify(credential, watchExchange(exchange, dependencies));
    return andThen(context.watch(dependencies, undefined, work), (result) => {
      // The app's own user is an object that each request may change.
      const mayBeShared = !isForOneRequest(dependencies) && !('user' in result);
      if (result.kind === 'identified' && mayBeShared)
        accepted.set(hash, { result, until: Math.min(until, result.expiresAt ?? until) });
      return result;
    });
  };
}

const oncePerRequest: SchemeContext['oncePerRequest'] = (verify) => {
  const done = new WeakMap<object, { credential: string; result: ReturnType<typeof verify> }>();
  return (credential, exchange) => {
    const request = originalOf((exchange as ExchangeBase).rawRequest ?? exchange);
    if (done.get(request)?.credential !== credential)
      done.set(request, { credential, result: verify(credential, exchange) });
    return done.get(request)!.result;
  };
};

/** The part of a scheme's context that is public. Each tool is a thin form of what the built-in schemes use. */
export function schemeToolsFor(
  name: string,
  options: OriginOptions,
  boot: BootContext,
  context: ContextStorage,
): SchemeContext {
  const problem = (message: string, fix: string) => boot.invalid(message, fix);
  return {
    name,
    problem,
    credential: (from, { maxLength = MAX_CREDENTIAL_LENGTH } = {}) =>
      credentialReader(
        listOf(boot.read(credentialSources, from, 'from')),
        { problem },
        {
          trustedOrigins: originsOf(options, { problem }),
          maxLength: boot.read(kind.count(), maxLength, 'maxLength'),
        },
      ) as CredentialReader,
    conceal: (exchange, secret) => (exchange as ExchangeBase).dependencies.noteSecret(secret),
    resultOf: (found, reason) =>
      andThen(found, (given): SchemeResult =>
        given
          ? { kind: 'identified', identity: Object.freeze(toIdentity(given)) }
          : rejected(reason),
      ),
    remember: (cacheFor, verify) =>
      remembering(verify, boot.duration(cacheFor, 'cacheFor'), context),
    oncePerRequest,
    challenge(type, parameters = {}) {
      if (!isHttpToken(type))
        throw new TypeError('The type of a challenge has to be one word, such as Bearer');
      return formatChallenge(type, parameters);
    },
    hook: (hook, method) => boot.hook(hook, method),
    secret(value, description) {
      const tidy = typeof value === 'string' ? tidySetting(value) : '';
      if (tidy === '') problem(`${description} is not set.`, IF_FROM_ENVIRONMENT);
      return tidy;
    },
    readOptions(given, kinds, title) {
      const own = Object.entries(kinds as Record<string, keyof typeof KINDS>);
      const fields = Object.fromEntries(own.map(([key, it]) => [key, KINDS[it]]));
      // A secret that is there but undefined is a variable that is not set.
      const required = own
        .filter(([key, it]) => it === 'secret' && key in given)
        .map(([key]) => key);
      const described = kind.group<Record<string, never>>()(
        { ...fields, ...ORIGIN_FIELDS },
        { title, required },
      );
      return boot.read(described, given as Record<string, never>) as never;
    },
  };
}
