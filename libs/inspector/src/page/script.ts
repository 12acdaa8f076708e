import { ENDPOINTS_SCRIPT } from './endpoints-script.js';
import { GRID_SCRIPT } from './grid-script.js';
import { REFUSALS_SCRIPT } from './refusals-script.js';
import { SHADOWS_SCRIPT } from './shadows-script.js';
import { UPDATES_SCRIPT } from './updates-script.js';

/** Runs in the browser. All text goes in as text nodes, since refusals quote what callers sent. */
export const SCRIPT = `
const { endpoints, roleViews, rolesInGrid, ...firstState } = JSON.parse(document.getElementById('data').textContent);
const byId = (id) => document.getElementById(id);
const el = (tag, className, ...children) => {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
};
const badge = (text) => el('span', 'badge ' + text, text);
const matches = (text, query) => query.toLowerCase().split(/\\s+/).every((word) => text.toLowerCase().includes(word));

// Writing the same text again would end a selection, and have a screen reader repeat it.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

async function fetchText(query, signal) {
  const options = { headers: { accept: 'application/json' }, signal };
  const response = await fetch(location.pathname + query, options).catch(() => {
    throw new Error('the app does not answer');
  });
  const { ok, status } = response;
  if (!ok) throw Object.assign(new Error('the app answers ' + status), { status });
  return response.text();
}
${ENDPOINTS_SCRIPT}${GRID_SCRIPT}${REFUSALS_SCRIPT}${SHADOWS_SCRIPT}${UPDATES_SCRIPT}`;
