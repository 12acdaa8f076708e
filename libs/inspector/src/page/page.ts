import { hash } from 'node:crypto';
import { LEGEND } from './legend.js';
import { SCRIPT } from './script.js';
import { STYLE } from './style.js';

const sourceOf = (text: string) => `'sha256-${hash('sha256', text, 'base64')}'`;

export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  `script-src ${sourceOf(SCRIPT)}`,
  `style-src ${sourceOf(STYLE)}`,
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "frame-ancestors 'none'",
].join('; ');

const STALE = '<span class="stale failed" hidden> · out of date</span>';

export function renderPage(data: object): string {
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Gatehouse</title>
<style>${STYLE}</style>
</head>
<body>
<header><h1>Gatehouse</h1><span id="summary" class="soft" aria-live="polite"></span><span id="problem" class="failed" role="status"></span></header>
<main>
<section>
<div class="controls">
<div><label for="search">Search endpoints</label>
<input id="search" type="search" placeholder="Route, policy, scheme or middleware"></div>
<div id="view-as-control" hidden><label for="view-as">View as</label>
<select id="view-as"><option value="">everyone</option></select></div>
</div>
${LEGEND}
<details id="roles" hidden><summary>Every role at every endpoint</summary>
<div id="grid-roles-control" hidden><label for="grid-roles">Roles in the grid</label><select id="grid-roles"></select></div>
<div class="scrolls" tabindex="0" role="region" aria-label="Roles against endpoints"><table id="grid"></table></div>
<p id="grid-note" class="soft"></p><div id="why" aria-live="polite"></div>
</details>
<table>
<thead><tr><th>Route</th><th id="access-title">Who may call</th><th>Policies and schemes</th><th>Also</th></tr></thead>
<tbody id="endpoints"></tbody>
</table>
<p id="no-match" class="soft" hidden>No endpoint matches.</p>
</section>
<aside id="sidebar" tabindex="0" aria-label="Details">
<section id="pipeline"><h2>Pipeline</h2><code id="chosen"></code><ol id="steps"></ol></section>
<section><h2>Readiness${STALE}</h2><ul id="resources"></ul></section>
<section hidden><h2>Shadows${STALE}</h2><ul id="shadows"></ul></section>
<section><h2>Recent refusals${STALE}</h2>
<label for="refusal-search">Search refusals</label>
<input id="refusal-search" type="search" placeholder="Request id, caller, tenant or reason">
<ul id="refusals"></ul><p id="no-refusal" class="soft" hidden></p></section>
</aside>
</main>
<script id="data" type="application/json">${JSON.stringify(data).replaceAll('<', '\\u003c')}</script>
<script type="module">${SCRIPT}</script>
</body>
</html>`;
}
