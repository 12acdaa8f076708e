/** How the shadows of policies have compared so far. */
export const SHADOWS_SCRIPT = `
const RESULTS = { same: 'the same', wider: 'would be let in', narrower: 'would be refused', error: 'failed', skipped: 'skipped' };
let shownShadows;

function shadowItemOf({ endpoint, counts, last }) {
  const summary = Object.entries(RESULTS).filter(([result]) => counts[result] > 0).map(([result, text]) => counts[result] + ' ' + text);
  const item = el('li', '', el('code', '', endpoint), el('div', last ? 'depends' : 'allowed', summary.join(' · ')));
  if (!last) return item;
  const facts = [new Date(last.time).toLocaleTimeString(), last.principalId ?? 'guest', ...(last.tenant ? ['tenant ' + last.tenant] : []), RESULTS[last.result]];
  item.append(
    el('small', '', 'Shadow: ' + last.next),
    el('small', '', 'Last: ' + facts.join(' · '), ...(last.requestId ? [' · request ', el('span', 'request-id', last.requestId)] : [])),
    ...last.reasons.map((reason) => el('div', '', reason)));
  return item;
}

function showShadows(shadows) {
  const isBeingRead = !getSelection().isCollapsed && byId('shadows').contains(getSelection().anchorNode);
  if (JSON.stringify(shadows) === shownShadows || isBeingRead) return;
  shownShadows = JSON.stringify(shadows);
  byId('shadows').replaceChildren(...shadows.map(shadowItemOf));
  byId('shadows').parentElement.hidden = shadows.length === 0;
}
`;
