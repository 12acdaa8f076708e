import { randomUUID } from 'node:crypto';
import {
  Authenticator,
  Authorizer,
  NO_MEMBERSHIP,
  Schemes,
  type Membership,
} from '../../access/src/index.js';
import { toIdentity, PlanCompiler, unwatched } from '../../core/src/index.js';
import type { AppLike } from '../../inspector/src/index.js';
import { checkScheme, membershipOf, principalOf, type Persona } from './persona.js';

const HEADER = 'x-gatehouse-test';

/** With a `tenant`, the persona's `tenantRoles` count only there. */
interface Caller {
  readonly persona: Persona;
  readonly tenant: string | undefined;
}

/** By the caller's list of identities, which the copies of a principal share. */
const memberships = new WeakMap<object, (tenant: string) => Membership>();
const personasByApp = new WeakMap<Authenticator, Map<string, Caller>>();

/**
 * Headers that make a request to `app` count as coming from `persona`. The schemes and `enrich`
 * are skipped; the real policies run. Each call has its own random value, so tests can run in
 * parallel. It also works as socket `auth`, connection parameters and RPC metadata.
 *
 * @example
 * await request(app.getHttpServer()).get('/missions').set(callAs(app, { id: 'ada', roles: ['crew'] }));
 */
export function callAs(app: AppLike, persona: Persona): Record<string, string> {
  return callAsMemberOf(app, persona, undefined);
}

export function callAsMemberOf(
  app: AppLike,
  persona: Persona,
  tenant: string | undefined,
): Record<string, string> {
  if (process.env.NODE_ENV === 'production')
    throw new Error('callAs() does not work when NODE_ENV is production');
  // This throws for an identity or a limit that cannot be read.
  toIdentity(persona);
  // The schemes are known once the plans are made.
  if (app.get(PlanCompiler, { strict: false }).plans)
    checkScheme(persona, [...app.get(Schemes, { strict: false }).byName.values()]);

  const authenticator = app.get(Authenticator, { strict: false });
  const personas = personasByApp.get(authenticator) ?? new Map<string, Caller>();
  personasByApp.set(authenticator, personas);
  authenticator.testCallerFor = (exchange, schemes) => {
    const { persona: named, tenant: home } =
      personas.get(exchange.credentials(HEADER)[0] ?? '') ?? {};
    // Where the persona is a guest, the dev bypass must not sign it in.
    if (named) exchange.dependencies.noteCredential();
    const principal = principalOf(named, schemes);
    const membership = membershipOf(named);
    if (principal && membership)
      memberships.set(principal.identities, (it) =>
        (home ?? it) === it ? membership : NO_MEMBERSHIP,
      );
    return principal && { principal, user: named?.user ?? principal };
  };

  app.get(Authorizer, { strict: false }).tenantRoles.memberships.forTest = (principal, name) =>
    memberships.get(unwatched(principal).identities)?.(name);

  const ticket = randomUUID();
  personas.set(ticket, { persona, tenant });
  return { [HEADER]: ticket };
}
