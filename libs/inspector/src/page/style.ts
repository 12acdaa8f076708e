export const STYLE = `
:root { color-scheme: light dark; --ink: #1c2330; --soft: #5d6879; --line: #dde2ea; --paper: #f5f7fa; --card: #fff;
  --accent: #2456d6; --good: #17703c; --warn: #8a5a00; --bad: #b3261e; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6eaf1; --soft: #9aa5b6; --line: #303848; --paper: #12161d; --card: #1a202a;
  --accent: #8fb0ff; --good: #6fd497; --warn: #f0c060; --bad: #ff948c; } }
* { box-sizing: border-box; }
body { margin: 0; padding: 20px 24px; background: var(--paper); color: var(--ink); font: 14px/1.45 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; gap: 4px 16px; align-items: baseline; margin-bottom: 16px; }
h1 { margin: 0; font-size: 20px; }
h2 { margin: 0 0 10px; font-size: 12px; letter-spacing: .06em; text-transform: uppercase; color: var(--soft); }
main { display: grid; grid-template-columns: minmax(0, 2fr) minmax(320px, 1fr); gap: 16px; align-items: start; }
@media (max-width: 900px) { main { grid-template-columns: minmax(0, 1fr); } }
section { margin-bottom: 16px; padding: 14px 16px; background: var(--card); border: 1px solid var(--line); border-radius: 8px; overflow-x: auto; }
input { width: 100%; margin-bottom: 8px; padding: 8px 10px; font: inherit; color: inherit; background: var(--paper); border: 1px solid var(--line); border-radius: 6px; }
table { width: 100%; border-collapse: collapse; }
th { text-align: left; font-size: 12px; font-weight: 600; color: var(--soft); }
th, td { padding: 6px 8px; border-bottom: 1px solid var(--line); vertical-align: top; }
#endpoints tr { cursor: pointer; }
#endpoints tr:hover, #endpoints tr.chosen { background: color-mix(in srgb, var(--accent) 10%, transparent); }
button { padding: 0; border: 0; background: none; color: inherit; text-align: left; cursor: pointer; white-space: pre; }
button, code { font: 13px ui-monospace, monospace; }
small, .soft { color: var(--soft); }
small { display: block; }
.badge { padding: 1px 8px; border: 1px solid; border-radius: 10px; font-size: 12px; white-space: nowrap; }
.open { color: var(--card); background: var(--bad); border-color: var(--bad); font-weight: 700; }
.protected, .ready { color: var(--good); }
.conditional, .running, .pending { color: var(--warn); }
.failed { color: var(--bad); }
.hidden, .inherited { color: var(--soft); }
ol, ul { margin: 10px 0 0; padding: 0; list-style: none; }
li { overflow-wrap: anywhere; }
#steps li { position: relative; margin-left: 6px; padding: 0 0 12px 20px; border-left: 2px solid var(--line); }
#steps li:last-child { padding-bottom: 0; border-color: transparent; }
#steps li::before { content: ''; position: absolute; left: -7px; top: 2px; width: 12px; height: 12px; border-radius: 50%; background: var(--accent); }
#steps li:last-child::before { background: var(--good); }
#resources li { display: grid; grid-template-columns: 1fr 2fr auto; gap: 10px; align-items: center; padding: 3px 0; }
progress { width: 100%; accent-color: var(--accent); }
#refusals li { padding: 6px 0; border-top: 1px solid var(--line); }
`;
