import { compact, isThenable, type Awaitable } from '../../../core/src/index.js';
import type { DenialReason, Failure } from '../contracts/decision.js';
import { describeShape, type Rule } from './rule.js';
import { DecisionSubject } from './subject.js';

function firstFailure(
  rules: readonly Rule[],
  subject: DecisionSubject,
  from: number,
): Awaitable<Failure | undefined> {
  for (let i = from; i < rules.length; i++) {
    const failure = subject.decide(rules[i]!);
    if (isThenable(failure)) return firstFailureAfter(failure, rules, subject, i + 1);
    if (failure) return failure;
  }
  return undefined;
}

function firstFailureAfter(
  pending: Promise<Failure | undefined>,
  rules: readonly Rule[],
  subject: DecisionSubject,
  from: number,
): Promise<Failure | undefined> {
  return pending.then((failure) => failure ?? firstFailure(rules, subject, from));
}

function firstGrant(
  rules: readonly Rule[],
  subject: DecisionSubject,
  failures: Failure[],
): Awaitable<Failure | undefined> {
  while (failures.length < rules.length) {
    const failure = subject.decide(rules[failures.length]!);
    if (isThenable(failure))
      return failure.then((it) => it && firstGrant(rules, subject, [...failures, it]));
    if (!failure) return undefined;
    failures.push(failure);
  }
  return {
    reasons: distinctReasons(failures),
    errored: failures.some((failure) => failure.errored),
    cause: failures.find((failure) => failure.errored)?.cause,
    thrown: failures.find((failure) => failure.thrown)?.thrown,
    remedy: failures.find((failure) => failure.remedy)?.remedy,
    scopes: failures.find((failure) => failure.scopes)?.scopes,
    authentication: failures.find((failure) => failure.authentication)?.authentication,
  };
}

/** Several members may have failed because of one policy that they share. */
function distinctReasons(failures: readonly Failure[]): DenialReason[] {
  const byText = new Map<string, DenialReason>();
  for (const { reasons } of failures)
    for (const it of reasons) byText.set(`${it.policy}\n${it.requirement}\n${it.reason}`, it);
  return [...byText.values()];
}

function combined(kind: 'every' | 'some', members: readonly Rule[]) {
  const shape = { kind, members };
  return {
    shape,
    description: describeShape(shape),
    tenants: compact([...new Set(members.flatMap((rule) => rule.tenants))]),
  };
}

export function every(rules: readonly Rule[]): Rule {
  if (rules.length === 1) return rules[0]!;
  return {
    ...combined('every', rules),
    evaluate: (subject) => firstFailure(rules, subject, 0),
    scopes: compact([...new Set(rules.flatMap((rule) => rule.scopes))]),
  };
}

export function some(rules: readonly Rule[]): Rule {
  return {
    ...combined('some', rules),
    evaluate: (subject) => firstGrant(rules, subject, []),
    scopes: (rules[0]?.scopes ?? []).filter((scope) =>
      rules.every((rule) => rule.scopes.includes(scope)),
    ),
  };
}
