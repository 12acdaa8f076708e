import { every, some } from './combine.js';
import { describeShape, partsOf, type Rule } from './rule.js';

/** Decides as `current` does. `next` is no part of it, so nothing that walks a rule takes it into account. */
export function shadowRule(current: Rule, next: Rule): Rule {
  return {
    ...current,
    shape: { kind: 'every', members: [current], next },
    evaluate: (subject) => subject.decide(current),
  };
}

const known = new WeakMap<Rule, Rule>();

/** `rule` as it would be with each of its shadows in force. It is the same object if it has none. */
export function nextOf(rule: Rule): Rule {
  let next = known.get(rule);
  if (!next) known.set(rule, (next = replaceShadows(rule)));
  return next;
}

function replaceShadows(rule: Rule): Rule {
  const { shape } = rule;
  if ('members' in shape && shape.next) return nextOf(shape.next);
  if (partsOf(rule).every((part) => nextOf(part) === part)) return rule;
  if (shape.kind !== 'policy')
    return (shape.kind === 'some' ? some : every)(partsOf(rule).map(nextOf));

  // It must not share the cached decisions of the policy in force.
  const body = nextOf(shape.body);
  const nextShape = { ...shape, body, clauses: shape.clauses.map(nextOf), isCached: false };
  return {
    description: describeShape(nextShape),
    shape: nextShape,
    evaluate: (subject) => subject.decide(body),
    scopes: body.scopes,
    tenants: body.tenants,
  };
}
