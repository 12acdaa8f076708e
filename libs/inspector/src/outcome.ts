import {
  ALL_LIMITS,
  limitsOf,
  namesIn,
  NO_MEMBERSHIP,
  policyTenantsOf,
  predict,
  type Rule,
  type EndpointAccess,
  type KnownCaller,
  type NamedScheme,
} from '../../access/src/index.js';
import type { Route } from '../../core/src/index.js';
import type { CheckedEndpoint, EndpointView } from './app-view.js';

/** 404 is a route that `@OnlyInEnvironment` hides, or a resource that is hidden. */
export type AccessOutcome = 'allowed' | 401 | 403 | 404 | `depends on the request: ${string}`;

/** Someone who might call the app's endpoints. */
export interface Visitor {
  /** Who they are where these schemes run, or `undefined` for a guest. The schemes are unset if a selector chooses them. */
  callerWith(schemes: readonly NamedScheme[] | undefined): KnownCaller | undefined;
  /** Only one of the schemes knows them. */
  readonly hasOneScheme: boolean;
}

/** The status of a certain refusal, or else the names of the checks that would still have to pass. */
type Verdict = 401 | 403 | 404 | readonly string[];

/** With `in({ resource })`, a record is hidden from whoever has no role in its tenant. */
const isOutsider = ({ membership = NO_MEMBERSHIP }: KnownCaller, rule: Rule) =>
  namesIn(membership).length === 0 &&
  policyTenantsOf(rule).some(({ source }) => source.resource !== undefined);

function policyVerdict(
  access: EndpointAccess,
  visitor: Visitor,
  all: readonly NamedScheme[],
  inherited: KnownCaller | undefined,
  isField: boolean,
): Verdict {
  const { schemes, challenge, rule, resources } = access;
  const possible = schemes ?? all;
  const caller = (access.namesSchemes ? undefined : inherited) ?? visitor.callerWith(schemes);
  const canChallenge = (challenge ? [challenge] : possible).some(
    (scheme) => scheme.shape.challenge !== undefined,
  );
  // Such a scheme may identify a guest who has no credential, for example by their address.
  const implied = caller ? [] : possible.filter((scheme) => scheme.shape.explicitOnly);

  const open: string[] = [];
  const limits = limitsOf(caller?.principal);
  // A field's operation may have been within the limits.
  let met = isField ? ALL_LIMITS : 0;
  for (const [index, demand] of [{ rule, hide: false }, ...resources].entries()) {
    if (!demand.rule || predict(demand.rule) === true) continue;
    const cap = limits ? access.caps()[index] : undefined;
    const answer = predict(cap?.ruleFor(limits, met) ?? demand.rule, caller);
    met |= cap?.meets ?? 0;
    if (answer === false && implied.length === 0)
      return caller
        ? demand.hide || isOutsider(caller, demand.rule)
          ? 404
          : 403
        : canChallenge
          ? 401
          : 403;
    open.push(...implied.map((scheme) => `scheme ${scheme.name}`));
    if (!schemes && visitor.hasOneScheme) open.push('the choice of schemes');
    if (answer !== true) open.push(demand.rule.description);
  }
  return open;
}

const rankOf = (outcome: AccessOutcome) =>
  outcome === 'allowed' ? 0 : typeof outcome === 'string' ? 1 : 2;

export function bestOf(outcomes: readonly AccessOutcome[]): AccessOutcome {
  return outcomes.toSorted((a, b) => rankOf(a) - rankOf(b))[0]!;
}

/** What a visitor gets on one route of an endpoint. It runs no handler, check or scheme. */
export function outcomeOf(
  view: EndpointView,
  route: Route,
  visitor: Visitor,
  all: readonly NamedScheme[],
): AccessOutcome {
  const { carriers } = view;
  if (!carriers) return outcomeBehind(view.ahead(route), view, visitor, all);
  const carried = carriers.ways.map((way) => {
    const giver = way.findLast(({ access }) => access)?.access;
    return outcomeBehind(way, view, visitor, all, giver && visitor.callerWith(giver.schemes));
  });
  if (!carriers.areGuesses) return bestOf(carried);
  const own = outcomeBehind([], view, visitor, all);
  const mayGetFurther = typeof own === 'number' && carried.some((it) => typeof it === 'string');
  const isLikely = (index: number) =>
    view.plan.endpoint.isCarriedBy!(carriers.ways[index]![0]!.plan.endpoint);
  const mayBeStopped =
    typeof own === 'string' &&
    carried.some((it, index) => typeof it === 'number' && isLikely(index));
  return mayGetFurther || mayBeStopped ? 'depends on the request: the path that carries it' : own;
}

/** `inherited` is the caller whom the endpoint takes over, if any. */
function outcomeBehind(
  ahead: readonly CheckedEndpoint[],
  view: EndpointView,
  visitor: Visitor,
  all: readonly NamedScheme[],
  inherited?: KnownCaller,
): AccessOutcome {
  const open = view.plan.endpoint.kind === 'field' ? ['its operation'] : [];
  for (const { plan, access, checks } of [...ahead, view]) {
    if (plan.isHidden) return 404;
    const verdict = access
      ? policyVerdict(
          access,
          visitor,
          all,
          plan === view.plan ? inherited : undefined,
          plan.endpoint.kind === 'field',
        )
      : [];
    if (typeof verdict === 'number') return verdict;
    open.push(...checks.map((step) => step.name), ...verdict);
  }
  const names = [...new Set([...open, ...view.appGuards])];
  return names.length > 0 ? `depends on the request: ${names.join('; ')}` : 'allowed';
}
