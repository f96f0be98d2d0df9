import type * as Force from 'd3-force'
import type { Report } from '#overlay/report'
import { byId, cut, html, svg } from './dom.ts'
import { shortIds, withShortId } from './namesakes.ts'

declare const d3: typeof Force

const COLOURS = ['#1b7a4a', '#3d62b5', '#b45a1c', '#8348a8', '#15808c', '#a83e66']
const MARGIN = 40
/** Beyond this many nodes, names show only on hover. */
const MAX_LABELS = 40

interface Place extends Force.SimulationNodeDatum {
  readonly peer: string
}

interface Edge {
  /** On a one-way link, operations flow from `source` to `target`. */
  readonly source: string
  readonly target: string
  readonly kind: 'eager' | 'lazy' | 'syncing' | 'one-way'
}

let places = new Map<string, Place>()
let laidOut = ''

export function drawGraph(nodes: readonly Report[]): void {
  const edges = edgesOf(nodes)
  layOut(nodes, edges)
  const graph = byId<SVGElement>('graph')
  const scale = (axis: 'x' | 'y', size: number): ((peer: string) => number) => {
    const all = Array.from(places.values(), (place) => place[axis] ?? 0)
    const [least, span] = [Math.min(...all), Math.max(...all) - Math.min(...all)]
    return (peer) => MARGIN + (size - 2 * MARGIN) * (span < 1 ? 0.5 : ((places.get(peer)?.[axis] ?? 0) - least) / span)
  }
  const [x, y] = [scale('x', graph.clientWidth), scale('y', graph.clientHeight)]
  const regions = [...new Set(nodes.map(({ region }) => region))].sort()
  const colourOf = (region: string): string => COLOURS[regions.indexOf(region) % COLOURS.length] ?? ''
  const ids = shortIds(nodes)

  graph.replaceChildren(
    ...edges.map(({ source, target, kind }) => line(kind, x(source), y(source), x(target), y(target))),
    ...nodes.map((node) =>
      svg(
        'g',
        { transform: `translate(${x(node.peer)} ${y(node.peer)})` },
        svg('title', {}, `${node.name}\n${node.id}\n${node.region}\n${node.buckets?.join(', ') ?? 'all buckets'}`),
        ...symbol(node, colourOf(node.region)),
        svg('text', { y: 28 }, nodes.length > MAX_LABELS ? '' : withShortId(cut(node.name, 16), ids.get(node.id))),
      ),
    ),
  )
  const key = (name: string, ...shapes: SVGElement[]): HTMLElement =>
    html('span', {}, svg('svg', { viewBox: '-17 -17 34 34' }, ...shapes), name)
  byId('legend').replaceChildren(
    ...(['eager', 'lazy', 'syncing', 'one-way'] as const).map((kind) => key(kind, line(kind, -17, 0, 17, 0))),
    key('root', ...symbol({ isRoot: true }, '#888')),
    key('broker', ...symbol({ isBroker: true }, '#888')),
    key('cloudlet', ...symbol({ buckets: [] }, '#888')),
    ...regions.map((region) => key(`region ${region}`, ...symbol({}, colourOf(region)))),
  )
}

function edgesOf(nodes: readonly Report[]): Edge[] {
  const byPeer = new Map(nodes.map((node) => [node.peer, node]))
  const edges = nodes.flatMap(({ peer: target, links }) =>
    links.flatMap(({ peer: source, link }): Edge[] => {
      const back = byPeer.get(source)?.links.find(({ peer }) => peer === target)?.link
      if (!byPeer.has(source) || (link === 'lazy' && back && back !== 'lazy')) return []
      if (!back || (back === 'lazy' && link !== 'lazy')) {
        return [{ source, target, kind: link === 'syncing' ? link : 'one-way' }]
      }
      return source < target ? [{ source, target, kind: link === back ? link : 'syncing' }] : []
    }),
  )
  return edges.sort((a, b) => Number(a.kind !== 'lazy') - Number(b.kind !== 'lazy'))
}

/** Only when the tree has changed, and from where the nodes are, so that the picture holds still. */
function layOut(nodes: readonly Report[], edges: readonly Edge[]): void {
  const branches = edges.filter(({ kind }) => kind !== 'lazy').map(({ source, target }) => ({ source, target }))
  const shape = JSON.stringify([
    nodes.map(({ peer }) => peer),
    branches.map(({ source, target }) => [source, target].sort()).sort(),
  ])
  if (shape === laidOut) return
  laidOut = shape
  places = new Map(nodes.map(({ peer }) => [peer, places.get(peer) ?? { peer }]))
  d3.forceSimulation([...places.values()])
    .force(
      'links',
      d3
        .forceLink<Place, Force.SimulationLinkDatum<Place>>(branches)
        .id(({ peer }) => peer)
        .distance(50)
        .strength(0.8),
    )
    .force('apart', d3.forceManyBody().strength(-300))
    .force('x', d3.forceX().strength(0.05))
    .force('y', d3.forceY().strength(0.07))
    .stop()
    .tick(300)
}

function line(kind: Edge['kind'], x1: number, y1: number, x2: number, y2: number): SVGElement {
  const degrees = (Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI
  const arrow = svg('path', {
    d: 'M-5 -6L3 0L-5 6',
    transform: `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2}) rotate(${degrees})`,
  })
  return svg('g', { class: kind }, svg('line', { x1, y1, x2, y2 }), ...(kind === 'one-way' ? [arrow] : []))
}

function symbol({ buckets, isRoot, isBroker }: Partial<Report>, fill: string): SVGElement[] {
  return [
    buckets ? svg('rect', { x: -9, y: -9, width: 18, height: 18, rx: 3, fill }) : svg('circle', { r: 11, fill }),
    ...(isRoot ? [svg('circle', { r: 15, class: 'ring' })] : []),
    ...(isBroker ? [svg('text', { y: 4, class: 'mark' }, 'B')] : []),
  ]
}
