import type { AccessChange } from './change.js';
import { doubtsAbout, fieldsLost, usesOf } from './doubts.js';
import {
  LIMITED_CALLERS,
  SEVERAL_IDENTITIES,
  USUAL_CALLERS,
  type EndpointComparison,
  type Version,
} from './endpoint-comparison.js';
import type { Example } from './example.js';
import { describeExample } from './format-access-diff.js';

export type Finding = Omit<AccessChange, 'endpoint'>;

export const finding = (
  change: AccessChange['change'],
  example: Example | undefined,
  reasons: readonly string[] = [],
): Finding => ({ change, conditions: [], ...example, reasons });

function codeChangesOf(
  gone: ReadonlyMap<string, string>,
  added: ReadonlyMap<string, string>,
): string[] {
  const [old, now] = [new Set(gone.values()), new Set(added.values())];
  return [...new Set([...old, ...now])].map((title) => {
    if (old.has(title) && now.has(title)) return `The ${title} has changed.`;
    return `The ${title} is ${now.has(title) ? 'new' : 'gone'}.`;
  });
}

/** Gives `undefined` if just the same callers get in. It throws `OverBudget` if it cannot tell. */
export function classify(
  before: Version,
  after: Version,
  comparison: EndpointComparison,
): Finding | undefined {
  const [was, is] = [usesOf(before), usesOf(after)];
  const [oldCode, newCode] = [comparison.codeOf(before), comparison.codeOf(after)];
  const gone = new Map([...oldCode].filter(([key]) => !newCode.has(key)));
  const added = new Map([...newCode].filter(([key]) => !oldCode.has(key)));
  // A check that only comes or goes can be reasoned about. One that takes another's place may do the same, or anything else.
  const codeChanges = gone.size > 0 && added.size > 0 ? codeChangesOf(gone, added) : [];
  const doubts = [...codeChanges, ...doubtsAbout(before, after, was, is)];
  if (doubts.length > 0) {
    const doubtful = new Set(codeChanges.length > 0 ? [...gone.keys(), ...added.keys()] : []);
    return finding('unknown', comparison.find(after, before, USUAL_CALLERS, doubtful), doubts);
  }

  const amongLimited = (open: Version, closed: Version) => {
    if (!open.side.data.mayLimitCallers && !closed.side.data.mayLimitCallers) return undefined;
    for (const callers of LIMITED_CALLERS) {
      const found = comparison.find(open, closed, callers);
      if (found) return found;
    }
    return undefined;
  };
  const usualGain = comparison.find(after, before, USUAL_CALLERS);
  const usualLoss = comparison.find(before, after, USUAL_CALLERS);
  const gain = usualGain ?? amongLimited(after, before);
  const loss = usualLoss ?? amongLimited(before, after);
  if (gain) {
    // Dropping a permission also shuts out the API keys that are limited to it, but that is not what such a change is about.
    const isMixed = usualLoss ?? (!usualGain && loss);
    const reasons = loss ? [`No longer gets in: ${describeExample(loss)}.`] : [];
    return finding(isMixed ? 'different' : 'wider', gain, reasons);
  }

  const differsForSeveral = (open: Version, closed: Version) =>
    (was.hasSeveralLists || is.hasSeveralLists) &&
    comparison.find(open, closed, SEVERAL_IDENTITIES);
  if (differsForSeveral(after, before) || (!loss && differsForSeveral(before, after)))
    return finding('unknown', undefined, [
      'It may differ for a caller who has another identity for each of its schemes.',
    ]);
  const fields = [
    ...fieldsLost(was, is).map((it) => `Records no longer have to name the tenant in ${it}.`),
    ...(loss ? [] : fieldsLost(is, was)).map(
      (it) => `Records now have to name the tenant in ${it}.`,
    ),
  ];
  if (fields.length > 0) return finding('unknown', undefined, fields);
  return loss && finding('narrower', loss);
}
