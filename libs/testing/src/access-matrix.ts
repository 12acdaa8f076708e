import { Schemes } from '../../access/src/index.js';
import {
  labelOf,
  optional,
  outcomeOf,
  viewEndpoints,
  type AccessOutcome,
  type AppLike,
  type Visitor,
} from '../../inspector/src/index.js';
import { checkScheme, membershipOf, principalOf, type Persona } from './persona.js';

/** For each endpoint, such as `GET /api/missions (MissionsController.list)`, each persona's outcome. */
export type AccessMatrix<P extends string = string> = Record<string, Record<P, AccessOutcome>>;

function visitorOf(persona: Persona | null): Visitor {
  return {
    hasOneScheme: persona?.scheme !== undefined,
    callerWith(schemes) {
      const principal = principalOf(persona, schemes);
      return principal && { principal, membership: membershipOf(persona) };
    },
  };
}

/**
 * Who may call what, worked out from the plans. It runs no handler, check or scheme, and its order
 * is stable, so a snapshot of it shows each change in a pull request's diff. `null` is a guest.
 *
 * @example
 * expect(await accessMatrix(app, { guest: null, crew: { id: 'c', roles: ['crew'] } })).toMatchSnapshot();
 */
export async function accessMatrix<P extends string>(
  app: AppLike,
  personas: Readonly<Record<P, Persona | null>>,
): Promise<AccessMatrix<P>> {
  const views = await viewEndpoints(app);
  const schemes = [...(optional(app, Schemes)?.byName.values() ?? [])];
  for (const persona of Object.values<Persona | null>(personas))
    if (persona) checkScheme(persona, schemes);
  const rows = views.flatMap((view) =>
    view.plan.endpoint.routes.map((route) => {
      const outcomes = Object.entries<Persona | null>(personas).map(([label, persona]) => [
        label,
        outcomeOf(view, route, visitorOf(persona), schemes),
      ]);
      return [labelOf(view, route), Object.fromEntries(outcomes)];
    }),
  );
  return Object.fromEntries(rows) as AccessMatrix<P>;
}
