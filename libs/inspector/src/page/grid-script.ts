/** The grid of roles against endpoints, and the reasons for one of its cells. */
export const GRID_SCRIPT = `
const MAX_GRID_ROWS = 200;
const SIGNS = { allowed: '✓', depends: '?', met: '✓', 'not met': '✗' };
let columns;
let lastAsked;

function treeOf({ text, answer, decides, parts }) {
  const line = el('span', (decides ? 'decides ' : '') + answer.replace(' ', '-'), el('span', 'sign', SIGNS[answer]), ' ' + text);
  if (decides && parts.length === 0) line.append(' ', el('mark', '', answer === 'depends' ? 'still to decide' : 'decides: ' + answer));
  return el('li', '', line, ...(parts.length > 0 ? [el('ul', '', ...parts.map(treeOf))] : []));
}

async function showWhy(index, label, cell) {
  const asked = (lastAsked = {});
  document.querySelector('#grid [aria-current]')?.removeAttribute('aria-current');
  cell.setAttribute('aria-current', 'true');
  let shown;
  try {
    const { outcome, tree } = JSON.parse(await fetchText('?why=' + index + '&as=' + encodeURIComponent(label)));
    const title = endpoints[index].labels.join(', ') + ' as ' + label + ': ' + (typeof outcome === 'number' ? 'refused with ' : '') + outcome;
    shown = [el('code', '', title), tree.parts.length > 0 ? el('ul', 'tree', ...tree.parts.map(treeOf)) : el('p', '', 'It asks for nothing.')];
  } catch (error) {
    shown = [el('p', 'failed', 'That could not be loaded (' + error.message + ').')];
  }
  // Another cell may have been chosen in the meantime.
  if (asked !== lastAsked) return;
  byId('why').replaceChildren(...shown);
  byId('why').scrollIntoView({ block: 'nearest' });
}

function showGrid() {
  if (!columns) return;
  const indexes = rows.flatMap((row, index) => (row.isConnected ? [index] : []));
  const heading = (text, scope) => Object.assign(el('th', '', text), { scope });
  const cellOf = (index, { label, outcomes }) => {
    const outcome = outcomes[index];
    const cell = el('button', kindOf(outcome), SIGNS[kindOf(outcome)] ?? String(outcome));
    cell.setAttribute('aria-label', 'Why? ' + endpoints[index].labels.join(', ') + ' as ' + label + ': ' + kindOf(outcome));
    cell.title = 'Why?';
    cell.addEventListener('click', () => showWhy(index, label, cell));
    return el('td', '', cell);
  };
  byId('grid').replaceChildren(
    el('thead', '', el('tr', '', heading('Route', 'col'), ...columns.map(({ label }) => heading(label, 'col')))),
    el('tbody', '', ...indexes.slice(0, MAX_GRID_ROWS).map((index) =>
      el('tr', '', heading(endpoints[index].labels.join('\\n'), 'row'), ...columns.map((column) => cellOf(index, column))))));
  byId('grid-note').textContent = indexes.length > MAX_GRID_ROWS
    ? 'These are the first ' + MAX_GRID_ROWS + ' of ' + indexes.length + ' endpoints. Search to see others.'
    : 'Choose a cell to see why.';
}

async function loadGrid() {
  const first = byId('grid-roles').value;
  try {
    const loaded = JSON.parse(await fetchText('?grid=' + first));
    if (first !== byId('grid-roles').value) return;
    columns = loaded;
    showGrid();
  } catch (error) {
    byId('grid-note').textContent = 'The grid could not be loaded (' + error.message + '). Close it and open it again.';
  }
}

for (let first = 0; first < roleViews.length; first += rolesInGrid)
  byId('grid-roles').append(new Option('From ' + roleViews[first], first));
byId('grid-roles-control').hidden = roleViews.length <= rolesInGrid;
byId('grid-roles').addEventListener('change', loadGrid);
byId('roles').hidden = roleViews.length === 0;
byId('roles').addEventListener('toggle', () => byId('roles').open && loadGrid());
byId('search').addEventListener('input', showGrid);
`;
