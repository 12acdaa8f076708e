import { isHttpToken } from '../../../core/src/index.js';
import type { AuthenticationDemand } from '../contracts/decision.js';

/** A `WWW-Authenticate` challenge (RFC 9110, section 11.2). Values cannot leave their quotes. */
export function formatChallenge(
  scheme: string,
  parameters: Record<string, string | number | null | undefined>,
): string {
  const pairs = Object.entries(parameters)
    .filter(([name, value]) => value !== undefined && value !== null && isHttpToken(name))
    .map(
      ([name, value]) =>
        `${name}="${String(value)
          .replace(/[^ -~]/g, '')
          .replace(/["\\]/g, '\\$&')}"`,
    );
  return pairs.length > 0 ? `${scheme} ${pairs.join(', ')}` : scheme;
}

/** A demand as the parameters of an authorization request. */
export function parametersOfDemand({ maxAge, acr }: AuthenticationDemand): Record<string, string> {
  return {
    ...(acr.length > 0 && { acr_values: acr.join(' ') }),
    ...(maxAge !== undefined && { max_age: String(maxAge) }),
  };
}

/** RFC 9470, section 3. */
export function stepUpParametersOf(demand: AuthenticationDemand): Record<string, string> {
  return { error: 'insufficient_user_authentication', ...parametersOfDemand(demand) };
}
