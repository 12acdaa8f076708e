import { Authorizer, rulesWithin, Schemes } from '../../access/src/index.js';
import { toPrincipal } from '../../core/src/index.js';
import { optional, rulesOf, type AppLike, type EndpointView } from './app-view.js';
import { bestOf, outcomeOf, type AccessOutcome, type Visitor } from './outcome.js';

/** One choice in the inspector's "View as" list. */
export interface RoleView {
  readonly label: string;
  readonly visitor: Visitor;
}

function signedInWith(roles: readonly string[], tenantRoles: readonly string[] = []): Visitor {
  const principal = toPrincipal({ id: 'anyone', roles }, '');
  return {
    callerWith: () => ({
      principal,
      membership: { roles: tenantRoles, permissions: [] },
      isKnownByRolesAlone: true,
    }),
    hasOneScheme: false,
  };
}

/** The roles that the app has declared, or else those that its policies ask for. */
export function roleViewsOf(app: AppLike, views: readonly EndpointView[]): RoleView[] {
  const declared = optional(app, Authorizer)?.roles.names;
  if (!declared) return [];
  const rules = rulesWithin(views.flatMap(rulesOf));
  const askedFor = rules.flatMap(({ shape }) =>
    shape.kind === 'caller' ? (shape.roles ?? []) : [],
  );
  const roles = declared.length > 0 ? declared : [...new Set(askedFor)].toSorted();
  const tenantRoles = rules.some(({ shape }) => shape.kind === 'policy' && shape.tenant)
    ? roles
    : [];
  return [
    { label: 'a guest', visitor: { callerWith: () => undefined, hasOneScheme: false } },
    { label: 'a caller with no role', visitor: signedInWith([]) },
    ...roles.map((role) => ({ label: `role ${role}`, visitor: signedInWith([role]) })),
    ...tenantRoles.map((role) => ({
      label: `tenant role ${role}`,
      visitor: signedInWith([], [role]),
    })),
  ];
}

/** Each of these permissions, with the roles that hold it. */
export function holdersOf(app: AppLike, permissions: readonly string[] = []) {
  return permissions.map((permission) => ({
    permission,
    roles: app.get(Authorizer, { strict: false }).roles.holdersOf(permission),
  }));
}

export const schemesOf = (app: AppLike) => [...app.get(Schemes, { strict: false }).byName.values()];

/** For each endpoint, the best that the visitor gets on any of its routes. */
export function outcomesFor(
  app: AppLike,
  views: readonly EndpointView[],
  { visitor }: RoleView,
): AccessOutcome[] {
  const schemes = schemesOf(app);
  return views.map((view) =>
    bestOf(view.plan.endpoint.routes.map((route) => outcomeOf(view, route, visitor, schemes))),
  );
}
