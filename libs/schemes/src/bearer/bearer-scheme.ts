// All that surrounds an access token, whether it is a JWT or an opaque one.
import {
  formatChallenge,
  openApiOf,
  stepUpParametersOf,
  type BuiltInContext,
  type Refusal,
  type Scheme,
  type SchemeResult,
} from '../../../access/src/index.js';
import {
  andThen,
  isRecord,
  listOf,
  type Awaitable,
  type ExchangeBase,
  type TokenIdentity,
} from '../../../core/src/index.js';
import { validated } from '../shared/validate.js';
import { PROOF_ALGORITHMS, type BearerOptions } from './options.js';
import { publishResourceMetadata, type ResourceSettings } from './resource-metadata.js';

export interface Verifier {
  verify(token: string, exchange: ExchangeBase): Awaitable<SchemeResult>;
}

export function loadBinding(options: BearerOptions | undefined) {
  return (options?.dpop ?? options?.certificateBound) ? import('./binding.js') : undefined;
}

const AS_DPOP = { header: 'authorization', prefix: 'DPoP' };
const isSentAsDpop = (exchange: ExchangeBase) =>
  /^dpop /i.test(exchange.credentials('authorization')[0] ?? '');

/** RFC 6750, section 3.1. A request with no token gets no error code. */
function errorOf({
  status,
  result,
  scopes,
  authentication,
}: Refusal): Record<string, string | undefined> | undefined {
  if (authentication) return stepUpParametersOf(authentication);
  if (status === 403) return { error: 'insufficient_scope', scope: scopes.join(' ') };
  if (result.kind !== 'rejected') return undefined;
  if (result.status === 400) return { error: 'invalid_request' };
  return {
    error: result.error ?? 'invalid_token',
    error_description: result.expired ? 'The token has expired' : undefined,
  };
}

/** Gives the function that warns, once, of a bound token whose binding the scheme was not asked to check. */
function uncheckedBindingWarner(
  { dpop, certificateBound }: ResourceSettings,
  context: BuiltInContext,
) {
  const unchecked = new Map<string, string>();
  if (!dpop) unchecked.set('jkt', 'dpop');
  if (!certificateBound) unchecked.set('x5t#S256', 'certificateBound');
  return (result: SchemeResult): SchemeResult => {
    const cnf = result.kind === 'identified' ? result.identity.claims?.cnf : undefined;
    if (!isRecord(cnf)) return result;
    for (const [member, option] of unchecked)
      if (member in cnf && unchecked.delete(member))
        context.log(
          'warn',
          `The scheme "${context.name}" has accepted a token that is bound to its sender as a plain one, so a stolen copy would work too. Set its ${option} option.`,
        );
    return result;
  };
}

export function bearerScheme(
  settings: ResourceSettings,
  context: BuiltInContext,
  binding: Awaited<ReturnType<typeof loadBinding>>,
  createVerifier: () => Verifier,
  format?: string,
): Scheme {
  const { dpop, maxLength } = settings;
  const sources = listOf(settings.from ?? { header: 'authorization', prefix: 'Bearer' });
  const read = context.credential(dpop ? [...sources, AS_DPOP] : sources, { maxLength });
  // A challenge needs at least one parameter (RFC 6750, section 3), so there is always a realm.
  const parameters = {
    realm: 'api',
    ...publishResourceMetadata(settings, context),
    ...settings.challenge,
  };
  const verifier = createVerifier();
  const validate = settings.validate && context.hook(settings.validate, 'validate');
  const checkBinding = binding?.bindingCheckOf(settings, context);
  const warnIfBound = uncheckedBindingWarner(settings, context);
  if (settings.proofs && !dpop)
    context.problem('it has proofs without dpop.', "Set dpop to 'required' or 'allowed'.");
  if (settings.certificateProxy && !settings.certificateBound)
    context.problem(
      'it has a certificateProxy without certificateBound.',
      'Set certificateBound: true.',
    );

  function checkFurther(verified: Awaitable<SchemeResult>, token: string, exchange: ExchangeBase) {
    const result = checkBinding
      ? andThen(verified, (it) => checkBinding(it, token, exchange, isSentAsDpop(exchange)))
      : verified;
    if (!validate) return result;
    return andThen(result, (it) =>
      validated(
        it,
        (identity: TokenIdentity) => validate(exchange, identity, exchange, token),
        'token',
      ),
    );
  }

  const plainChallenge = formatChallenge('Bearer', parameters);
  return {
    cannotBeGuessed: true,
    canStepUp: true,
    authenticate(exchange: ExchangeBase) {
      const token = read(exchange);
      if (typeof token !== 'string') return token;
      const result = andThen(verifier.verify(token, exchange), warnIfBound);
      return checkBinding || validate ? checkFurther(result, token, exchange) : result;
    },
    challenge(exchange: ExchangeBase, refusal) {
      const error = errorOf(refusal);
      if (!dpop)
        return error ? formatChallenge('Bearer', { ...parameters, ...error }) : plainChallenge;
      // RFC 9449, section 7.2: the error goes with the way in which the token was sent.
      const isAboutDpop = dpop === 'required' || isSentAsDpop(exchange);
      const algs = PROOF_ALGORITHMS.join(' ');
      const own = formatChallenge('DPoP', { ...parameters, algs, ...(isAboutDpop && error) });
      if (dpop === 'required') return own;
      const plain = formatChallenge('Bearer', { ...parameters, ...(!isAboutDpop && error) });
      return isAboutDpop ? `${own}, ${plain}` : `${plain}, ${own}`;
    },
    get openApi() {
      if (dpop === 'required') return { type: 'http', scheme: 'dpop' };
      const described = sources.map(openApiOf).find(Boolean);
      return format && described?.scheme === 'bearer'
        ? { ...described, bearerFormat: format }
        : described;
    },
  };
}
