export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f1; --card: #fff; --ink: #1d2420; --soft: #66706a; --line: #dde1da;
  --eager: #1b7a4a; --lazy: #b4bcb5; --syncing: #c98a00; --bad: #c23b2a; --warn: #8f5c00; --flash: #fff3c4;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #141815; --card: #1d2320; --ink: #e6ebe7; --soft: #97a29b; --line: #323a35;
    --eager: #55c48a; --lazy: #4c5650; --syncing: #e5b23c; --bad: #f07a69; --warn: #e5b23c; --flash: #4a4220;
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
#tree-view, #guards-view { display: grid; gap: 14px; grid-template-columns: minmax(0, 1fr) minmax(0, 1fr); }
section, #sign-in, #tree-view .words, #guards-view .words { padding: 14px; border: 1px solid var(--line); border-radius: 8px; background: var(--card); }
#tree-view > .words, #guards-view > .words, #omitted { grid-column: 1 / -1; margin: 0; }
#totals { float: right; font-weight: 400; letter-spacing: 0; text-transform: none; }
ul { margin: 0; padding: 0; list-style: none; }
#alerts li { margin-bottom: 10px; padding: 8px 12px; border-left: 4px solid var(--bad); background: var(--card); overflow-wrap: anywhere; }
.scroll { overflow: auto; max-height: 330px; }
#events { max-height: 140px; line-height: 20px; }
#events li { display: flex; gap: 10px; overflow-wrap: anywhere; }
#events time { flex: 0 0 6em; color: var(--soft); }
#events small { color: var(--soft); font: inherit; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 4px 10px 4px 0; text-align: left; vertical-align: top; border-bottom: 1px solid var(--line); }
th { font-weight: 500; color: var(--soft); }
#nodes td:first-child { font-weight: 600; white-space: nowrap; max-width: 14em; overflow: hidden; text-overflow: ellipsis; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.bad { color: var(--bad); }
.warn { color: var(--warn); }
nav { display: flex; gap: 6px; margin-bottom: 8px; }
input, button, select { padding: 5px 10px; border: 1px solid var(--line); border-radius: 6px; background: var(--page); color: inherit; font: inherit; }
nav input { flex: 1; min-width: 0; }
button:enabled, summary { cursor: pointer; }
button:disabled { opacity: 0.45; }
#tabs { gap: 2px; margin: 0 0 0 10px; }
#tabs a { padding: 4px 12px; border-bottom: 2px solid transparent; color: var(--soft); font-weight: 600; text-decoration: none; }
#tabs a:hover, #tabs [aria-current] { color: var(--ink); }
#tabs [aria-current] { border-color: var(--eager); }
.notice { margin: 0 0 14px; padding: 8px 12px; border-left: 4px solid var(--soft); background: var(--card); }
.stale #counts, .stale tbody, .stale #graph { opacity: 0.55; }
#counts { display: grid; gap: 10px; grid-template-columns: repeat(6, minmax(0, 1fr)); }
#counts button { display: flex; flex-direction: column; padding: 10px 14px; border-radius: 8px; background: var(--card); text-align: left; }
#counts button:hover { border-color: var(--soft); }
#counts button[aria-pressed=true] { border-color: var(--eager); box-shadow: inset 0 0 0 1px var(--eager); }
#counts strong { font-size: 26px; line-height: 1.2; font-variant-numeric: tabular-nums; }
#counts .none { color: var(--soft); font-weight: 400; }
#fleet-view section { margin-top: 14px; }
#fleet-view summary { float: right; margin-left: 14px; }
#fleet-view .words dl { clear: both; margin: 0 0 10px; padding: 6px 0 10px; border-bottom: 1px solid var(--line); }
#fleet-view nav { position: sticky; top: 0; z-index: 1; flex-wrap: wrap; margin: 0; padding: 8px 0; background: var(--card); }
#fleet-view table { table-layout: fixed; }
#filter-note { margin: 0; color: var(--soft); }
#search { flex: 1 1 20em; }
#pager { display: flex; align-items: center; gap: 6px; margin-left: auto; }
#range { padding: 0 4px 0 10px; color: var(--soft); white-space: nowrap; font-variant-numeric: tabular-nums; }
#devices-note:not(:empty) { padding: 20px; text-align: center; color: var(--soft); }
#devices-note { margin: 0; }
#devices td { padding-block: 5px; vertical-align: middle; overflow-wrap: anywhere; }
#devices small { display: block; color: var(--soft); font-size: 12px; }
#devices bdi, #devices .undelivered, .offline { font-weight: 600; }
#devices code, #devices .former { color: var(--soft); }
#devices code { font-size: 12px; white-space: nowrap; }
th.state { width: 14em; }
th.undelivered { width: 10em; }
th.version { width: 7.5em; }
th.undelivered, td.undelivered { padding-right: 24px; text-align: right; font-variant-numeric: tabular-nums; }
.online::before, .offline::before { content: ''; display: inline-block; width: 9px; height: 9px; margin-right: 6px; border-radius: 50%; }
.online::before { background: var(--eager); }
.offline::before { box-shadow: inset 0 0 0 2px var(--bad); }
.tag { display: inline-block; margin: 1px 4px 1px 0; padding: 0 8px; border-radius: 10px; background: color-mix(in srgb, currentColor 11%, transparent); font-size: 12px; font-weight: 600; }
summary { color: var(--soft); font-weight: 600; }
dl { margin: 8px 0 0; overflow-wrap: anywhere; }
dl div { display: grid; gap: 0 12px; grid-template-columns: 10em minmax(0, 1fr); padding: 2px 0; }
dt { font-weight: 600; }
dd { margin: 0; }
#keys-view { display: grid; align-items: start; gap: 14px; grid-template-columns: 17.5em minmax(0, 1fr); }
#keys-view p { margin: 0 0 8px; overflow-wrap: anywhere; }
#keys-view p:empty { margin: 0; }
#example, #held, #buckets-note, #plan { color: var(--soft); }
#example, #held, #plan { font-size: 12px; }
#buckets { display: flex; flex-direction: column; margin-bottom: 8px; }
#buckets li { max-width: 100%; }
#buckets button { display: block; width: 100%; padding: 3px 8px; overflow: hidden; border-color: transparent; background: none; text-align: left; text-overflow: ellipsis; white-space: pre; }
#buckets button:hover { border-color: var(--soft); }
#buckets button[aria-pressed=true] { border-color: var(--eager); color: var(--eager); }
#buckets button, #keys-view input, #example code { font-family: ui-monospace, monospace; font-size: 13px; }
#example code { color: var(--ink); font-size: inherit; }
#query { display: flex; flex-wrap: wrap; align-items: center; gap: 6px 12px; margin-bottom: 6px; }
#keys-view label, #key-pager { display: flex; align-items: center; gap: 6px; white-space: nowrap; }
#query span { margin-left: auto; }
#keys-view nav { flex-wrap: wrap; }
#key-pager { margin-left: auto; }
#where-label, #prefix-label { flex: 3 1 22em; }
#order-by-label { flex: 1 1 13em; }
#where, #order-by, #prefix { flex: 1; width: 0; }
#key-rows[aria-busy=true] { opacity: 0.55; transition: opacity 0s 0.2s; }
#key-rows td { overflow-wrap: anywhere; font-family: ui-monospace, monospace; font-size: 13px; }
#key-rows td:first-child { width: 30%; }
#key-rows td:nth-child(2) { width: 6.5em; white-space: nowrap; font: inherit; color: var(--soft); }
#key-rows small, #keys-note { display: block; margin: 0; color: var(--soft); }
#key-rows .changed { animation: flash 1.5s; }
@keyframes flash { from { background: var(--flash); } }
#guards-view { align-items: start; overflow-wrap: anywhere; }
#guards-view th, #guards-view .tag { overflow-wrap: normal; }
#guards-view td { min-width: 5em; }
#guard-rows td { vertical-align: middle; }
#guards-view table:has(tbody:empty), #guards-view p:empty { display: none; }
#guards-view p { margin: 6px 0; }
#guards-view small { display: block; font-size: 12px; }
#guards-view small, #guards-note, #shares-note, #asks-note { color: var(--soft); }
#guard-name, #guard-rows button, #guard td:first-child { font-family: ui-monospace, monospace; font-size: 13px; }
#guard-name { color: var(--ink); letter-spacing: 0; text-transform: none; }
#guard-rows button { padding: 3px 8px; text-align: left; }
#guard-rows button[aria-pressed=true] { border-color: var(--eager); color: var(--eager); }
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
  #tree-view, #keys-view, #guards-view { grid-template-columns: minmax(0, 1fr); }
  #buckets { flex-flow: row wrap; gap: 4px; }
  #buckets button { border-color: var(--line); }
  #order-by-label { flex-basis: 100%; }
  #keys-view thead { display: none; }
  #key-rows tr { display: grid; grid-template-columns: minmax(0, 1fr) auto; padding: 5px 0; border-top: 1px solid var(--line); }
  #key-rows tr td:nth-child(n) { width: auto; padding: 0; border: 0; }
  #key-rows td:first-child { font-weight: 600; }
  #key-rows td:nth-child(2) { margin-left: 8px; font-size: 12px; }
  #key-rows td:last-child { grid-column: 1 / -1; }
  #tabs { order: 1; flex-basis: 100%; margin: 0; }
  #counts { gap: 6px; grid-template-columns: repeat(3, minmax(0, 1fr)); }
  #counts button { padding: 8px 10px; font-size: 12px; }
  #counts strong { font-size: 20px; }
  #search { flex-basis: 100%; }
  #fleet-view summary { float: none; margin: 0 0 4px; }
  #fleet-view select, #pager { font-size: 12px; }
  #fleet-view select { flex: 1 0 auto; }
  #range { padding: 0; }
  #fleet-view thead, #devices td:empty { display: none; }
  #devices tr { display: flex; flex-wrap: wrap; align-items: baseline; gap: 2px 10px; padding: 8px 0; border-top: 1px solid var(--line); }
  #devices td { padding: 0; border: 0; font-size: 12px; }
  #devices .name { width: calc(40% - 10px); font-size: 14px; }
  #devices .state { width: 60%; font-size: 14px; text-align: right; }
  #devices .version, #devices .role, #devices .via { color: var(--soft); }
  #devices .role small { display: inline; }
  #devices .role small::before { content: ': '; }
  #devices .undelivered::after { content: ' undelivered'; }
  #devices .version::before { content: 'version '; }
  #devices .via:not(.former)::before { content: 'linked to '; }
  dl div { grid-template-columns: minmax(0, 1fr); padding: 4px 0; }
  #graph { height: 360px; }
  #nodes, thead, #key-rows td { font-size: 12px; }
  div.scroll { max-height: none; }
}
`
