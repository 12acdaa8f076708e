import { ALL_LIMITS } from '../../../access/src/index.js';
import type { EndpointData } from '../snapshot/format.js';
import { FormulaWriter, SCHEMES, type Callers, type Setting } from './endpoint-formula.js';
import { exampleOf, type Example } from './example.js';
import { Budget, factsIn, type Formula, type Formulas } from './formula.js';
import { Items } from './match-formula.js';
import { findCase } from './search.js';
import type { Side } from './side.js';

/** One endpoint, as one of the snapshots has it. */
export interface Version {
  readonly side: Side;
  readonly endpoint: EndpointData;
}

export const USUAL_CALLERS: Callers = { limits: 0, areSeveral: false };
export const SEVERAL_IDENTITIES: Callers = { limits: 0, areSeveral: true };
export const LIMITED_CALLERS: readonly Callers[] = Array.from(
  { length: ALL_LIMITS },
  (_, index) => ({
    limits: index + 1,
    areSeveral: false,
  }),
);

/** Answers questions about two versions of one endpoint, within one budget. */
export class EndpointComparison {
  private readonly budget = new Budget();

  constructor(
    private readonly formulas: Formulas,
    private readonly claimValues: Setting['claimValues'],
  ) {}

  /** The pieces of the app's code that have a say, by title and hash. */
  codeOf(version: Version): Map<string, string> {
    const found = new Map<string, string>();
    const onCode = (title: string, code: string) => void found.set(`${title} ${code}`, title);
    this.write(version, USUAL_CALLERS, new Items(), false, onCode);
    return found;
  }

  /**
   * Someone who gets in at `open`, and not at `closed`. If the code in `doubtful` has a say, it is someone for whom that
   * holds whatever this code answers.
   */
  find(
    open: Version,
    closed: Version,
    callers: Callers,
    doubtful?: ReadonlySet<string>,
  ): Example | undefined {
    const assuming = (answer: boolean) => (title: string, code: string) =>
      doubtful?.has(`${title} ${code}`) ? answer : undefined;
    const items = new Items();
    const passes = this.write(open, callers, items, false, assuming(false));
    const alike = this.write(closed, callers, items, false, assuming(true));
    if (passes === alike) return undefined;
    const fails = items.isEmpty ? alike : this.write(closed, callers, items, true, assuming(true));

    const any = findCase([passes], [fails], this.budget);
    if (!any) return undefined;
    const both = [passes, fails];
    for (const { holding, failing, ...who } of this.plainCallers(both, callers)) {
      const found = findCase([passes, ...holding], [fails, ...failing], this.budget);
      if (found) return exampleOf(found, both, callers, who);
    }
    const example = exampleOf(any, both, callers, {});
    const lacking = any.memberships.flatMap(([{ bag, names }, holds]) =>
      bag === SCHEMES && !holds ? names : [],
    );
    const condition = `the caller has a credential for each scheme but ${[...new Set(lacking)].join(' and ')}`;
    return lacking.length > 0
      ? { ...example, conditions: [...example.conditions, condition] }
      : example;
  }

  /** The callers that a persona can stand for, from the plainest: a guest, one whom all schemes know, and one whom one does. */
  private *plainCallers(both: readonly Formula[], { limits }: Callers) {
    const { formulas } = this;
    const facts = factsIn(both);
    const schemes = [
      ...new Set(facts.flatMap((it) => ('bag' in it && it.bag === SCHEMES ? it.names : []))),
    ];
    const knownTo = (names: readonly string[]) => formulas.fact({ bag: SCHEMES, names });
    const [other, ...tenants] = new Set(
      facts.flatMap((it) => ('bag' in it && it.bag.tenant) || []),
    );
    const oneTenant = tenants.map((variable) =>
      formulas.fact({ variable, operator: 'is', other: other! }),
    );

    if (limits === 0) yield { holding: [], failing: [knownTo(schemes)], isGuest: true };
    for (const about of oneTenant.length > 0 ? [oneTenant, []] : [[]]) {
      yield { holding: [...about, ...schemes.map((it) => knownTo([it]))], failing: [] };
      for (const scheme of schemes) {
        const others = knownTo(schemes.filter((it) => it !== scheme));
        yield { holding: [...about, knownTo([scheme])], failing: [others], scheme };
      }
    }
  }

  private write(
    { side, endpoint }: Version,
    callers: Callers,
    items: Items,
    isToFail: boolean,
    onCode: Setting['onCode'],
  ): Formula {
    const { formulas, budget, claimValues } = this;
    const setting = { ...callers, formulas, budget, items, isToFail, onCode, claimValues };
    return new FormulaWriter(side, setting).of(endpoint);
  }
}
