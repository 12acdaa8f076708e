import type { Persona } from '../persona.js';

/** How access to one endpoint has changed. */
export interface AccessChange {
  /** As `accessMatrix` names it. A named policy, which the app's code may ask for, is listed as `policy "name"`. */
  readonly endpoint: string;
  /** With `different`, some callers newly get in and others no longer do. With `unknown`, `reasons` say why. */
  readonly change: 'wider' | 'narrower' | 'different' | 'unknown' | 'added' | 'removed';
  /**
   * Someone who newly gets in, as `accessMatrix` and `callAs` take them. `null` is a guest. For `narrower` and `removed`, it is
   * someone who no longer does. It is left out if nobody is known.
   */
  readonly example?: Persona | null;
  /** The tenant that the example's request names. */
  readonly tenant?: string;
  /** The record that the example asks for, as far as the policies read it. */
  readonly record?: Record<string, unknown>;
  /** What else has to be so for the example, such as `the check "owner" refuses`. */
  readonly conditions: readonly string[];
  /** Sentences on what could not be decided, and on who else is affected. */
  readonly reasons: readonly string[];
}
