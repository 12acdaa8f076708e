import {
  authenticationsOf,
  kind,
  listOf,
  NONE,
  type Authentication,
  type BootContext,
} from '../../../core/src/index.js';
import { GUEST } from '../contracts/decision.js';
import type { AuthenticationOptions } from '../contracts/policy.js';
import type { SiteOf } from './clauses.js';
import type { Rule } from './rule.js';
import { failureAt } from './try-call.js';

/** How far an issuer's clock may be ahead. A time in milliseconds where seconds belong would otherwise be fresh for ever. */
const MAX_SKEW = 60_000;

const authenticationOptions = kind.group<AuthenticationOptions>()(
  { within: kind.duration(1000), acr: kind.oneOrMore(kind.exactName) },
  { title: 'authentication()' },
);

export function authenticationRule(
  given: AuthenticationOptions,
  siteOf: SiteOf,
  boot: BootContext,
): Rule {
  const { within, acr: values } = boot.read(authenticationOptions, given) ?? {};
  const acr = listOf(values);
  const isUnset = (name: keyof AuthenticationOptions) =>
    name in (given ?? {}) && listOf(given[name]).length === 0;
  if ((within === undefined && acr.length === 0) || isUnset('within') || isUnset('acr'))
    boot.invalid(
      "a policy's authentication() has no value, or one that is empty.",
      "Give it within, acr or both, as in { within: '5m' }.",
    );
  if ((within ?? 1000) < 1000 || acr.some((it) => !/^\S+$/.test(it)))
    boot.invalid(
      "a policy's authentication() has a within under one second, or an acr with a space.",
      "Write several values as a list, as in { within: '5m', acr: ['mfa', 'hardware'] }.",
    );

  const maxAge = within === undefined ? undefined : Math.floor(within / 1000);
  const parts = [
    maxAge === undefined ? [] : `within ${maxAge}s`,
    acr.length > 0 ? `by ${acr.join('|')}` : [],
  ];
  const site = siteOf(['a sign-in', ...parts.flat()].join(' '));
  const isRecent = ({ at }: Authentication) =>
    within === undefined ||
    (at !== undefined && Date.now() - at <= within && at - Date.now() <= MAX_SKEW);
  const isStrong = (it: Authentication) => acr.length === 0 || acr.includes(it.acr!);
  const signIn = { ...(within !== undefined && { withinMs: within }), acr };

  return {
    description: site.description,
    shape: { kind: 'caller', holdsFor: () => undefined, signIn },
    scopes: NONE,
    tenants: NONE,
    evaluate(subject) {
      if (!subject.principal) return failureAt(site, GUEST);
      // The answer changes with the clock, and with the session.
      subject.dependencies.noteRead('request');
      if (subject.principal.actor) return failureAt(site, 'someone else is acting as the caller');
      const known = authenticationsOf(subject.principal);
      if (known.some((it) => isRecent(it) && isStrong(it))) return undefined;
      const reason = !known.some(isStrong)
        ? 'the caller has signed in another way'
        : known.some((it) => it.at !== undefined)
          ? 'the caller has signed in longer ago'
          : 'the caller has no auth_time';
      return failureAt(site, reason, { authentication: { maxAge, acr } });
    },
  };
}
