import {
  partsOf,
  predict,
  type KnownCaller,
  type NamedScheme,
  type Rule,
} from '../../access/src/index.js';
import type { CheckedEndpoint, EndpointView } from './app-view.js';
import { bestOf, outcomeOf, type AccessOutcome, type Visitor } from './outcome.js';

/** One part of what a call has to pass. */
export interface Reason {
  readonly text: string;
  readonly answer: 'met' | 'not met' | 'depends';
  /** The outcome follows from this part. */
  readonly decides: boolean;
  readonly parts: readonly Reason[];
}

type Draft = Omit<Reason, 'decides' | 'parts'> & {
  readonly needsOne?: boolean;
  readonly parts: readonly Draft[];
};

const answerOf = (holds: boolean | undefined) =>
  holds === undefined ? 'depends' : holds ? 'met' : 'not met';

function allOf(text: string, parts: readonly Draft[]): Draft {
  const has = (answer: Reason['answer']) => parts.some((it) => it.answer === answer);
  return { text, parts, answer: has('not met') ? 'not met' : has('depends') ? 'depends' : 'met' };
}

/** A policy that comes up again is not written out again. */
function draftOf(
  rule: Rule,
  caller: KnownCaller | undefined,
  seen: Set<Rule>,
  known: Map<Rule, boolean | undefined>,
): Draft {
  const { shape } = rule;
  const answer = answerOf(predict(rule, caller, known));
  if (shape.kind === 'caller' || shape.kind === 'judged')
    return { text: rule.description, answer, parts: [] };
  if (seen.has(rule))
    return {
      text: `${(shape.kind === 'policy' && shape.name) || 'a policy'}, as above`,
      answer,
      parts: [],
    };
  const own = shape.kind === 'policy' && shape.body.shape.kind === 'every' ? shape.body : rule;
  // Whoever has a role is signed in.
  const isImplied = ({ description }: Rule) =>
    caller && description === 'signed in' && partsOf(own).length > 1;
  const parts = partsOf(own)
    .filter((it) => !isImplied(it))
    .map((it) => draftOf(it, caller, seen, known));
  if (parts.some((it) => it.parts.length > 0)) seen.add(rule);

  const titles =
    shape.kind === 'policy'
      ? [
          shape.name && `policy ${shape.name}`,
          shape.tenant && `in the tenant of ${shape.tenant.source.description}`,
        ].filter(Boolean)
      : [];
  if (titles.length === 0 && parts.length === 1) return parts[0]!;
  const needsOne = shape.kind === 'some';
  return {
    text: titles.join(', ') || (needsOne ? 'one of' : parts.length > 0 ? 'all of' : 'anyone'),
    answer,
    parts,
    needsOne,
  };
}

/** Where one part settles the answer, it is the first such part that decides. Otherwise each with that answer does. */
function withDeciders({ text, answer, parts, needsOne }: Draft, decides: boolean): Reason {
  const alike = parts.filter((it) => it.answer === answer);
  const deciders = answer === (needsOne ? 'met' : 'not met') ? alike.slice(0, 1) : alike;
  return {
    text,
    answer,
    decides,
    parts: parts.map((it) => withDeciders(it, decides && deciders.includes(it))),
  };
}

/** What a visitor gets at an endpoint, and the tree of all that they have to pass there. */
export function whyOf(
  view: EndpointView,
  visitor: Visitor,
  schemes: readonly NamedScheme[],
): { outcome: AccessOutcome; tree: Reason } {
  const { routes, name, kind } = view.plan.endpoint;
  const outcomes = routes.map((route) => outcomeOf(view, route, visitor, schemes));
  const outcome = bestOf(outcomes);
  const [seen, known] = [new Set<Rule>(), new Map<Rule, boolean | undefined>()];
  const open = (text: string): Draft => ({ text, answer: 'depends', parts: [] });

  function partsAt({ plan, access, checks }: CheckedEndpoint): Draft[] {
    const caller = visitor.callerWith(access?.schemes);
    const draft = (rule: Rule) => draftOf(rule, caller, seen, known);
    return [
      ...(plan.isHidden
        ? [{ text: 'is served in this environment', answer: 'not met', parts: [] } as const]
        : []),
      ...checks.map((step) => open(step.name)),
      ...(access?.rule ? [draft(access.rule)] : []),
      ...(access?.resources ?? []).flatMap(({ rule, idPlace }) =>
        rule ? allOf(`on the record of ${idPlace}`, [draft(rule)]) : [],
      ),
    ];
  }
  const ahead = (all: readonly CheckedEndpoint[]) =>
    all.map((it) => allOf(it.plan.endpoint.name, partsAt(it)));
  const ways =
    view.carriers?.areGuesses === false
      ? view.carriers.ways.map((way) => allOf('the request that carries it', ahead(way)))
      : [];
  const tree = allOf(name, [
    ...(kind === 'field' ? [open('its operation')] : []),
    ...ahead(view.ahead(routes[outcomes.indexOf(outcome)]!)),
    ...(ways.find((it) => it.answer !== 'not met')
      ? [ways.find((it) => it.answer !== 'not met')!]
      : ways.slice(0, 1)),
    ...partsAt(view),
    ...view.appGuards.map(open),
  ]);
  return { outcome, tree: withDeciders(tree, true) };
}
