import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { STYLE } from './style.ts'
import { FLEET_WORDS, GUARD_WORDS, TREE_WORDS } from './words.ts'

/** The page's addresses are relative, and a proxy may serve it as "/prefix" where they need "/prefix/". */
const ADD_SLASH = `{
  const url = new URL(location)
  if (!url.pathname.endsWith('/')) url.pathname += '/'
  history.replaceState(null, '', url)
}`

/** The page may load from, and talk to, its own node alone. */
export const CONTENT_POLICY = `default-src 'none'; script-src 'self' 'sha256-${createHash('sha256').update(ADD_SLASH).digest('base64')}'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`

/** It holds no data. The scripts fetch that, and only ever put it into the page as text. */
export const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Coppice</title>
<link rel="icon" href="data:,">
<script>${ADD_SLASH}</script>
<link rel="stylesheet" href="dashboard/style.css">
<script src="dashboard/d3-force.js" defer></script>
<script src="dashboard/main.js" type="module"></script>
<header>
  <h1>Coppice</h1><span id="node"></span>
  <nav id="tabs" aria-label="Views"><a href="#fleet">Fleet</a><a href="#tree">Tree</a><a href="#keys">Keys</a><a id="guards-tab" href="#guards" hidden>Guards</a></nav>
  <span id="summary"></span>
</header>
<form id="sign-in" hidden>
  <label>This node needs its API token <input type="password" autocomplete="off" required></label>
  <button>Open</button>
</form>
<ul id="alerts" role="status"></ul>
<main hidden>
<div id="fleet-view" hidden>
  <p id="partial" class="notice" hidden>This node is a cloudlet, and lists only itself and the devices that it is linked to or serves. A full node has the whole list.</p>
  <div id="fleet-list" hidden>
    <div id="counts" role="group" aria-label="Show only"></div>
    <section>
      ${FLEET_WORDS}
      <p id="filter-note"></p>
      <nav aria-label="Devices">
        <input id="search" type="search" placeholder="Search name, id, bucket, region, version" aria-label="Search devices" spellcheck="false">
        <select id="order" aria-label="Order">
          <option value="attention">Needs attention first
          <option value="latest">Latest offline first
          <option value="longest">Longest offline first
          <option value="undelivered">Most undelivered first
          <option value="name">By name
        </select>
        <span id="pager"><span id="range"></span><button id="earlier">Previous</button><button id="later">Next</button></span>
      </nav>
      <table>
        <thead><tr><th>Device<th class="state">State<th class="undelivered">Undelivered<th>Warnings<th class="version">Version<th>Role and buckets<th>Linked to</thead>
        <tbody id="devices"></tbody>
      </table>
      <p id="devices-note"></p>
    </section>
    <section id="explained"><h2>The warnings on this page</h2><dl id="meanings"></dl></section>
  </div>
</div>
<div id="tree-view" hidden>
  <p id="omitted" class="notice" hidden></p>
  <section id="overlay">
    <h2>Overlay <span id="totals"></span></h2>
    <svg id="graph" role="img" aria-label="The nodes and their links"></svg>
    <div id="legend"></div>
  </section>
  <section>
    <h2>Nodes</h2>
    <div class="scroll"><table>
      <thead><tr><th>Name<th>Role<th class="number">Lag<th class="number">Sent/s<th class="number">Received/s<th class="number">Log</thead>
      <tbody id="nodes"></tbody>
    </table></div>
    <h2>Recent joins and failures</h2>
    <ul id="events" class="scroll"></ul>
  </section>
  ${TREE_WORDS}
</div>
<div id="keys-view" hidden>
  <section>
    <h2>Buckets</h2>
    <ul id="buckets"></ul>
    <p id="buckets-note"></p>
    <nav id="bucket-pager" aria-label="Pages of buckets" hidden></nav>
    <p id="held"></p>
  </section>
  <section>
    <form id="query" aria-label="Query" autocomplete="off" autocapitalize="off" spellcheck="false">
      <label id="where-label">Filter <input id="where" placeholder="JSON" aria-describedby="example"></label>
      <label id="order-by-label">Order by <input id="order-by" placeholder="The key" aria-describedby="example"></label>
      <label><input id="reverse" type="checkbox"> Reverse</label>
      <span><button>Run</button> <button id="clear" type="button">Clear</button></span>
    </form>
    <p id="example">For example, filter <code>{"/status": "open", "/total": {"gte": 100}}</code> and order by <code>/total</code>. The operators are gt, gte, lt, lte, in and exists.</p>
    <nav aria-label="Keys">
      <label id="prefix-label">Prefix <input id="prefix" type="search" placeholder="All keys" autocomplete="off" autocapitalize="off" spellcheck="false"></label>
      <span id="key-pager"></span>
    </nav>
    <p id="keys-problem" class="bad" role="alert"></p>
    <p id="plan" role="status"></p>
    <table><thead><tr><th>Key<th>Type<th>Value</thead><tbody id="key-rows"></tbody></table>
    <p id="keys-note"></p>
  </section>
</div>
<div id="guards-view" hidden>
  <section>
    <h2>Guarded buckets</h2>
    <table><thead><tr><th>Bucket<th>Home<th>State<th class="number">Pending</thead><tbody id="guard-rows"></tbody></table>
    <p id="guards-note"></p>
  </section>
  <section id="guard" hidden>
    <h2>Shares in <bdi id="guard-name"></bdi></h2>
    <p id="guard-problem" class="bad" role="alert"></p>
    <div class="scroll">
      <table><thead><tr><th>Counter<th>Holder<th class="number">Share</thead><tbody id="shares"></tbody></table>
      <p id="shares-note"></p>
    </div>
    <h2>Pending transactions</h2>
    <div class="scroll">
      <table><thead><tr><th>Id<th>From<th>Since</thead><tbody id="asks"></tbody></table>
      <p id="asks-note"></p>
    </div>
  </section>
  ${GUARD_WORDS}
</div>
</main>
</html>
`

const SCRIPTS = [
  'api.js',
  'bucket-walk.js',
  'buckets.js',
  'device-row.js',
  'dom.js',
  'events.js',
  'filters.js',
  'fleet.js',
  'format.js',
  'graph.js',
  'guards.js',
  'key-page.js',
  'key-table.js',
  'keys.js',
  'latest.js',
  'main.js',
  'namesakes.js',
  'nodes.js',
  'order.js',
  'pager.js',
  'query-box.js',
  'rows.js',
  'tree.js',
  'warnings.js',
]

export function asset(name: string): { type: string; body: string } | undefined {
  const require = createRequire(import.meta.url)
  const script = (body: string) => ({ type: 'text/javascript; charset=utf-8', body })
  if (name === 'style.css') return { type: 'text/css; charset=utf-8', body: STYLE }
  if (SCRIPTS.includes(name)) return script(readFileSync(join(dirname(require.resolve('#dashboard')), name), 'utf8'))
  if (name !== 'd3-force.js') return undefined
  const fromForce = createRequire(require.resolve('d3-force'))
  const parts = ['d3-quadtree', 'd3-dispatch', 'd3-timer', 'd3-force']
  return script(
    parts.map((part) => readFileSync(join(fromForce.resolve(part), `../../dist/${part}.min.js`), 'utf8')).join('\n'),
  )
}
