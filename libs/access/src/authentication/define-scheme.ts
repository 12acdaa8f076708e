import { isRecord, listOf } from '../../../core/src/index.js';
import {
  SchemeFactory,
  type CredentialSource,
  type OriginOptions,
  type SchemeContext,
} from '../contracts/scheme-context.js';
import type { Scheme } from '../contracts/scheme.js';
import { openApiOf } from './open-api.js';

/**
 * Makes a kind of scheme that has the protections of the built-in ones, and takes `user`, `explicitOnly` and
 * `trustedOrigins` as they do. `create` runs once, at boot.
 *
 * @example
 * const ownSession = defineScheme((_options, context) => {
 *   const read = context.credential({ cookie: 'sid' });
 *   return {
 *     authenticate(exchange) {
 *       const sid = read(exchange);
 *       return typeof sid === 'string' ? context.resultOf(sessions.find(sid), 'no such session') : sid;
 *     },
 *   };
 * });
 */
export function defineScheme<O extends object = object>(
  create: (options: O, context: SchemeContext) => Scheme,
): (
  ...options: object extends O ? [options?: O & OriginOptions] : [options: O & OriginOptions]
) => SchemeFactory {
  return (...[given]) =>
    new SchemeFactory({
      options: given ?? {},
      create: (options: O, context) => withDefaults(context, (it) => create(options, it)),
      appCode: create,
      checksOrigin: false,
    });
}

/** A scheme that reads a credential asks for it with a 401, and shows in Swagger, unless it says otherwise. */
function withDefaults(context: SchemeContext, create: (context: SchemeContext) => Scheme): Scheme {
  const sources: CredentialSource[] = [];
  const scheme = create({
    ...context,
    credential(from, options) {
      sources.push(...listOf(from));
      return context.credential(from, options);
    },
  });
  if (sources.length === 0 || !isRecord(scheme)) return scheme;

  const challenge = context.challenge(context.name, { realm: 'api' });
  const defaults: Pick<Scheme, 'challenge' | 'openApi'> = {
    challenge: (_exchange, { status }) => (status === 403 ? undefined : challenge),
    get openApi() {
      return sources.map(openApiOf).find(Boolean);
    },
  };
  const whole = Object.isExtensible(scheme) ? scheme : (Object.create(scheme) as Scheme);
  for (const [name, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(defaults)))
    if (!(name in scheme)) Object.defineProperty(whole, name, descriptor);
  return whole;
}
