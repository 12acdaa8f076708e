/** Below this width there is no room for the sidebar, so the pipeline opens under its endpoint. */
export const ONE_COLUMN = '(max-width: 1100px)';

export const STYLE = `
:root { color-scheme: light dark; --ink: #1c2330; --soft: #5d6879; --line: #dde2ea; --paper: #f5f7fa; --card: #fff;
  --accent: #2456d6; --good: #17703c; --warn: #8a5a00; --bad: #b3261e; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6eaf1; --soft: #9aa5b6; --line: #303848; --paper: #12161d; --card: #1a202a;
  --accent: #8fb0ff; --good: #6fd497; --warn: #f0c060; --bad: #ff948c; } }
* { box-sizing: border-box; }
body { margin: 0; padding: 20px 24px 16px; background: var(--paper); color: var(--ink); font: 14px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
header { display: flex; flex-wrap: wrap; gap: 4px 16px; align-items: baseline; margin-bottom: 16px; }
h1 { margin: 0; font-size: 20px; }
h2 { margin: 0 0 10px; font-size: 12px; letter-spacing: .06em; text-transform: uppercase; color: var(--soft); }
main { display: grid; grid-template-columns: minmax(0, 2fr) minmax(320px, 1fr); gap: 16px; align-items: start; }
aside { position: sticky; top: 16px; display: grid; gap: 16px; max-height: calc(100vh - 32px); overflow-y: auto; scrollbar-width: thin; border-radius: 8px; }
section { padding: 14px 16px; background: var(--card); border: 1px solid var(--line); border-radius: 8px; }
.controls { display: flex; flex-wrap: wrap; column-gap: 12px; }
.controls > div { flex: 1 1 180px; min-width: 0; }
.controls > :first-child { flex: 3 1 240px; }
input, select { width: 100%; height: 38px; margin: 4px 0 8px; padding: 8px 10px; font: inherit; color: inherit; background: var(--paper); border: 1px solid var(--line); border-radius: 6px; }
::placeholder { color: var(--soft); }
summary { width: fit-content; padding: 4px 0 8px; color: var(--accent); cursor: pointer; }
#legend h2 { margin: 4px 0 6px; }
dl { display: grid; grid-template-columns: 96px 1fr; gap: 6px 8px; margin: 0 0 14px; }
dd { margin: 0; }
table { width: 100%; table-layout: fixed; border-collapse: collapse; }
th, label { text-align: left; font-size: 12px; font-weight: 600; color: var(--soft); }
th:nth-child(1) { width: 33%; }
th:nth-child(2) { width: 112px; }
th, td { padding: 6px 8px; border-bottom: 1px solid var(--line); vertical-align: top; }
.endpoint { cursor: pointer; }
@media (hover: hover) { .endpoint:hover { background: color-mix(in srgb, var(--accent) 5%, transparent); } }
.endpoint.chosen, .pipeline-row { background: color-mix(in srgb, var(--accent) 10%, transparent); box-shadow: inset 3px 0 var(--accent); }
.pipeline-row td { padding: 4px 12px 12px; }
button { padding: 0; border: 0; background: none; color: inherit; text-align: left; cursor: pointer; white-space: pre-wrap; }
button, code { font: 13px ui-monospace, monospace; }
small, .soft { color: var(--soft); }
small { display: block; }
.holders { color: var(--ink); font-style: italic; }
.badge { padding: 1px 8px; border: 1px solid; border-radius: 10px; font-size: 12px; white-space: nowrap; }
.open { color: var(--card); background: var(--bad); border-color: var(--bad); font-weight: 700; }
.protected, .ready, .allowed { color: var(--good); }
.conditional, .depends, .running, .pending { color: var(--warn); }
.failed, .refused { color: var(--bad); }
.hidden, .inherited { color: var(--soft); }
ol, ul { margin: 10px 0 0; padding: 0; list-style: none; }
#steps li { position: relative; margin-left: 6px; padding: 0 0 12px 20px; border-left: 2px solid var(--line); }
#steps li:last-child { padding-bottom: 0; border-color: transparent; }
#steps li::before { content: ''; position: absolute; left: -7px; top: 2px; width: 12px; height: 12px; border-radius: 50%; background: var(--accent); }
#steps li:last-child::before { background: var(--good); }
#resources li { display: grid; grid-template-columns: 1fr 2fr auto; gap: 10px; align-items: center; padding: 3px 0; }
progress { width: 100%; accent-color: var(--accent); }
#refusals li { padding: 6px 0; border-top: 1px solid var(--line); }
#shadows li { padding: 6px 0; }
.scrolls { max-height: 50vh; overflow: auto; }
#grid { display: table; width: auto; margin: 0; table-layout: auto; border-collapse: separate; border-spacing: 0; overflow-wrap: normal; }
#grid thead { display: table-header-group; }
#grid tbody { display: table-row-group; }
#grid tr { display: table-row; }
#grid th { position: sticky; width: auto; background: var(--card); }
#grid thead th { top: 0; z-index: 1; text-align: center; vertical-align: bottom; }
#grid tr > :first-child { left: 0; min-width: min(280px, 40vw); text-align: left; white-space: pre-wrap; overflow-wrap: anywhere; }
#grid thead th:first-child { z-index: 2; }
#grid td { display: table-cell; padding: 0; border-bottom: 1px solid var(--line); vertical-align: middle; }
#grid button { width: 100%; min-height: 30px; text-align: center; }
#grid [aria-current] { background: color-mix(in srgb, var(--accent) 15%, transparent); font-weight: 700; }
#why:not(:empty) { margin-bottom: 16px; padding: 10px 12px; background: var(--paper); border-radius: 6px; }
.tree ul { margin: 0 0 0 5px; padding-left: 14px; border-left: 1px solid var(--line); }
.tree li > span { color: var(--soft); }
.tree li > .decides { color: var(--ink); font-weight: 600; }
.met .sign { color: var(--good); }
.not-met .sign { color: var(--bad); }
.depends .sign { color: var(--warn); }
mark { padding: 0 6px; border-radius: 8px; color: var(--card); background: var(--accent); font-size: 12px; }
.request-id { user-select: all; }
@media ${ONE_COLUMN} {
  main { grid-template-columns: minmax(0, 1fr); }
  aside { position: static; max-height: none; overflow-y: visible; }
  .endpoint.chosen, .endpoint.chosen td { border-bottom: 0; }
}
@media (max-width: 700px) {
  body { padding: 16px 8px; }
  header { padding: 0 12px; }
  section { padding: 12px; }
  table, tbody, tr, td { display: block; }
  table { width: auto; margin: 0 -12px; }
  thead { display: none; }
  tr { border-top: 1px solid var(--line); }
  td { padding: 0; border: 0; }
  .pipeline-row { border: 0; }
  .endpoint { display: grid; grid-template-columns: minmax(0, 1fr) fit-content(40%); gap: 2px 8px; padding: 10px 12px; }
  .endpoint button { font-weight: 700; }
  .endpoint td:nth-child(2) { text-align: right; }
  .endpoint td:nth-child(n + 3) { grid-column: 1 / -1; }
  .endpoint td:empty { display: none; }
}
`;
