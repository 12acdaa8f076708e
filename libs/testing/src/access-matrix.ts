import {
  describeRoute,
  viewEndpoints,
  type AppLike,
  type EndpointView,
} from '../../inspector/src/index.js';
import { principalOf, type Persona } from './persona.js';

const DEPENDS = 'depends on the request';

/** 404 is a route that `@OnlyInEnvironment` hides, or a resource with `hide`. */
export type AccessOutcome = 'allowed' | 401 | 403 | 404 | typeof DEPENDS;

/** For each endpoint, such as `GET /api/missions (MissionsController.list)`, each persona's outcome. */
export type AccessMatrix<P extends string = string> = Record<string, Record<P, AccessOutcome>>;

function outcomeOf(
  { plan, access, appGuards }: EndpointView,
  persona: Persona | null,
): AccessOutcome {
  if (plan.steps.some((step) => step.hides)) return 404;
  // Only checks of the request can turn a caller away ahead of the policies.
  if (plan.steps.some((step) => step.checksRequest)) {
    const withoutThem = access && policyOutcome(access, persona);
    return typeof withoutThem === 'number' ? withoutThem : DEPENDS;
  }
  const outcome = access
    ? policyOutcome(access, persona)
    : plan.endpoint.kind === 'field'
      ? DEPENDS
      : 'allowed';
  return outcome === 'allowed' && appGuards.length > 0 ? DEPENDS : outcome;
}

function policyOutcome(
  access: NonNullable<EndpointView['access']>,
  persona: Persona | null,
): AccessOutcome {
  const { schemes, challenge, rule, resources } = access;
  const principal = principalOf(persona, schemes);
  const canChallenge =
    (challenge ? [challenge] : schemes)?.some((scheme) => scheme.shape.challenge !== undefined) ??
    true;
  // A guest may be identified by their address, and a selector may pass over the persona's scheme.
  const mayBeOther = principal
    ? !schemes && persona?.scheme !== undefined
    : schemes?.some((scheme) => scheme.shape.explicitOnly);

  for (const demand of [{ rule, hide: false }, ...resources]) {
    if (!demand.rule || demand.rule.predict(undefined) === true) continue;
    const answer = demand.rule.predict(principal);
    if (answer === undefined || mayBeOther) return DEPENDS;
    if (!answer) return principal ? (demand.hide ? 404 : 403) : canChallenge ? 401 : 403;
  }
  return 'allowed';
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
  const rows = (await viewEndpoints(app)).flatMap((view) => {
    const { routes, name } = view.plan.endpoint;
    const outcomes = Object.entries<Persona | null>(personas).map(([label, persona]) => [
      label,
      outcomeOf(view, persona),
    ]);
    return routes.map((route) => [
      `${describeRoute(route)} (${name})`,
      Object.fromEntries(outcomes),
    ]);
  });
  return Object.fromEntries(rows) as AccessMatrix<P>;
}
