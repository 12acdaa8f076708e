import { printable } from '../../../core/src/index.js';
import type { Persona } from '../persona.js';
import { groupBy } from './bags.js';
import type { AccessChange } from './change.js';
import { show, type Example } from './example.js';

/** GitHub refuses a comment of more than 65,536 characters. */
const MAX_LENGTH = 60_000;
const MAX_NAMED = 10;

const SECTIONS: Record<AccessChange['change'], readonly [title: string, lead: string]> = {
  wider: ['Wider', 'Newly gets in'],
  different: ['Different', 'Newly gets in'],
  unknown: ['Unknown', 'Newly gets in'],
  added: ['Added', 'Gets in'],
  narrower: ['Narrower', 'No longer gets in'],
  removed: ['Removed', 'Got in'],
};

const listed = (noun: string, names: readonly unknown[] = []) =>
  names.length === 0 ? [] : `the ${noun}${names.length > 1 ? 's' : ''} ${names.join(', ')}`;

function describeCaller(caller: Persona, showsId: boolean): string {
  const { id, name, issuer, scheme, claims, limitTo } = caller;
  const traits = [
    showsId ? `the id ${id}` : [],
    name === undefined ? [] : `the name ${name}`,
    issuer === undefined ? [] : `the issuer ${show(issuer)}`,
    scheme === undefined ? [] : `a credential for ${scheme}`,
    listed('role', caller.roles),
    listed('tenant role', caller.tenantRoles),
    listed('tenant permission', caller.tenantPermissions),
    listed('scope', caller.scopes),
    claims ? `the claims ${show(claims)}` : [],
    limitTo ? `limitTo ${show(limitTo)}` : [],
  ].flat();
  return traits.length > 0
    ? `a caller with ${traits.join(' and ')}`
    : 'a signed-in caller with no role';
}

export function describeExample({ example, tenant, record, conditions }: Example): string {
  return [
    example ? describeCaller(example, record !== undefined) : 'a guest',
    tenant !== undefined && (record ?? example?.limitTo) ? `in the tenant ${tenant}` : [],
    record ? `for the record ${show(record)}` : [],
    conditions.length > 0 ? `if ${conditions.join(' and ')}` : [],
  ]
    .flat()
    .join(', ');
}

const asText = (text: string) => printable(text, 1000).replace(/[\\`*_[\]<>&~|@#$]/g, '\\$&');

function asCode(text: string): string {
  const line = printable(text);
  const fence = '`'.repeat(Math.max(0, ...(line.match(/`+/g) ?? []).map((it) => it.length)) + 1);
  return fence.length > 1 ? `${fence} ${line} ${fence}` : `\`${line}\``;
}

function sentencesOf(change: AccessChange): string {
  const { example, reasons } = change;
  const who =
    example === undefined
      ? []
      : `${SECTIONS[change.change][1]}: ${describeExample({ ...change, example })}.`;
  return [who, reasons].flat().map(asText).join('\n  - ') || 'Nobody can call it.';
}

/**
 * The changes as Markdown, for a pull request or the message of a failing test. What lets more callers in comes first, and
 * endpoints with the same change are listed together.
 *
 * @example
 * console.log(formatAccessDiff(diffAccess(committed, await accessSnapshot(app))));
 */
export function formatAccessDiff(changes: readonly AccessChange[]): string {
  if (changes.length === 0) return 'Access has not changed.\n';
  const kinds = Object.entries(SECTIONS)
    .map(([kind, [title]]) => ({ kind, title, own: changes.filter((it) => it.change === kind) }))
    .filter(({ own }) => own.length > 0);

  let text = `## Changes to access: ${kinds.map(({ kind, own }) => `${own.length} ${kind}`).join(', ')}\n`;
  for (const { title, own } of kinds) {
    text += `\n### ${title}\n\n`;
    for (const [sentences, alike] of groupBy(own, sentencesOf)) {
      const names = alike
        .slice(0, MAX_NAMED)
        .map((it) => asCode(it.endpoint))
        .join(', ');
      const more = alike.length > MAX_NAMED ? ` and ${alike.length - MAX_NAMED} more` : '';
      const item = `- ${names}${more}\n  - ${sentences}\n`;
      if (text.length + item.length > MAX_LENGTH)
        return `${text}\nThe other changes are left out for lack of room.\n`;
      text += item;
    }
  }
  return text;
}
