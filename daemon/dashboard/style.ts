export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f1; --card: #fff; --ink: #1d2420; --soft: #66706a; --line: #dde1da;
  --eager: #1b7a4a; --lazy: #b4bcb5; --syncing: #c98a00; --bad: #c23b2a; --flash: #fff3c4;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #141815; --card: #1d2320; --ink: #e6ebe7; --soft: #97a29b; --line: #323a35;
    --eager: #55c48a; --lazy: #4c5650; --syncing: #e5b23c; --bad: #f07a69; --flash: #4a4220;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { margin: 0 auto; max-width: 1400px; padding: 16px; background: var(--page); color: var(--ink); font: 14px/1.45 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; align-items: baseline; gap: 4px 14px; margin-bottom: 14px; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 22px; color: var(--eager); }
h2 { margin: 0 0 8px; font-size: 12px; letter-spacing: 0.06em; text-transform: uppercase; color: var(--soft); }
div + h2 { margin-top: 18px; }
#node { font-weight: 600; }
#summary { margin-left: auto; color: var(--soft); }
main { display: grid; gap: 14px; grid-template-columns: minmax(0, 1fr) minmax(0, 1fr); }
section, form { padding: 14px; border: 1px solid var(--line); border-radius: 8px; background: var(--card); }
#browser { grid-column: 1 / -1; }
ul { margin: 0; padding: 0; list-style: none; }
#alerts li { margin-bottom: 10px; padding: 8px 12px; border-left: 4px solid var(--bad); background: var(--card); overflow-wrap: anywhere; }
.scroll { overflow: auto; max-height: 330px; }
#events { max-height: 140px; line-height: 20px; }
#events li { display: flex; gap: 10px; overflow-wrap: anywhere; }
#events time { flex: 0 0 6em; color: var(--soft); }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 4px 10px 4px 0; text-align: left; vertical-align: top; border-bottom: 1px solid var(--line); }
th { font-weight: 500; color: var(--soft); }
#nodes td:first-child { font-weight: 600; white-space: nowrap; max-width: 14em; overflow: hidden; text-overflow: ellipsis; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.bad { color: var(--bad); }
nav { display: flex; gap: 6px; margin-bottom: 8px; }
input, button { padding: 5px 10px; border: 1px solid var(--line); border-radius: 6px; background: var(--page); color: inherit; font: inherit; }
nav input { flex: 1; min-width: 0; }
button:disabled { opacity: 0.45; }
#keys td { overflow-wrap: anywhere; font-family: ui-monospace, monospace; font-size: 13px; }
#keys td:first-child { width: 30%; }
#keys td:nth-child(2) { width: 6.5em; white-space: nowrap; font: inherit; color: var(--soft); }
#keys small, #keys-note { display: block; margin: 0; color: var(--soft); }
#keys .changed { animation: flash 1.5s; }
@keyframes flash { from { background: var(--flash); } }
#graph { width: 100%; height: 440px; }
svg text { fill: var(--ink); font-size: 12px; text-anchor: middle; paint-order: stroke; stroke: var(--card); stroke-width: 4px; }
svg .mark { fill: #fff; font-size: 10px; font-weight: 700; stroke: none; }
svg .ring { fill: none; stroke: var(--ink); stroke-width: 2; }
svg .eager { stroke: var(--eager); stroke-width: 3; }
svg .lazy { stroke: var(--lazy); stroke-width: 1; }
svg .syncing { stroke: var(--syncing); stroke-width: 3; stroke-dasharray: 6 4; }
svg .one-way { stroke: var(--bad); stroke-width: 2; fill: none; }
#legend { display: flex; flex-wrap: wrap; gap: 2px 14px; color: var(--soft); font-size: 12px; overflow-wrap: anywhere; }
#legend svg { width: 26px; height: 26px; margin-right: 3px; vertical-align: middle; }
@media (max-width: 860px) {
  body { padding: 10px; }
  main { grid-template-columns: minmax(0, 1fr); }
  #summary { margin-left: 0; flex-basis: 100%; }
  #graph { height: 360px; }
  #nodes, thead, #keys td { font-size: 12px; }
  #keys td:first-child { width: 38%; }
  div.scroll { max-height: none; }
}
`
