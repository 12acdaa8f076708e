import type { NamedScheme } from '../../access/src/index.js';
import { toPrincipal, type Identity, type Principal } from '../../core/src/index.js';

/** Who to call as. With a `scheme`, it is a guest on endpoints that do not use that scheme. */
export interface Persona extends Identity {
  readonly scheme?: string;
}

/** `schemes` is unset where it is not known which ones run. */
export function principalOf(
  persona: Persona | null | undefined,
  schemes: readonly NamedScheme[] | undefined,
): Principal | undefined {
  if (!persona) return undefined;
  const { scheme = schemes?.[0]?.name ?? 'test' } = persona;
  const isAccepted =
    persona.scheme === undefined || !schemes || schemes.some(({ name }) => name === scheme);
  return isAccepted ? toPrincipal(persona, scheme) : undefined;
}
