import { escapeControls } from '#crdt/errors'
import type { Report } from '#overlay/report'

/** Draws the links that are not lazy, from the full nodes' root. What those do not reach gets a tree of its own. */
export function drawTree(nodes: readonly Report[]): string {
  const left = new Map(nodes.map((node) => [node.peer, node]))
  const lines: string[] = []

  const draw = (node: Report, note: string, first: string, rest: string): void => {
    const buckets = [...(node.buckets ?? []), ...(node.sendOnly ?? []).map((bucket) => `${bucket} (send-only)`)]
    const roles = [
      node.buckets && `${node.gateway ? 'gateway' : 'cloudlet'} of ${buckets.join(', ')}`,
      node.isRoot && 'root',
      // Each group of cloudlets has a broker too, but that one serves no region.
      node.isBroker && !node.buckets && `broker of ${node.region}`,
    ]
    const facts = [...roles, node.lag > 0 && `lag ${node.lag}`, note, ...node.warnings].filter(Boolean)
    const isNamesake = nodes.some((other) => other !== node && other.name === node.name)
    const name = isNamesake ? `${node.name} ${node.id.slice(0, 6)}` : node.name
    lines.push(first + escapeControls(facts.length > 0 ? `${name}  (${facts.join('; ')})` : name))

    const children = node.links.flatMap(({ peer, link }) => {
      const child = left.get(peer)
      const back = child?.links.find((each) => each.peer === node.peer)?.link ?? 'lazy'
      if (!child || (link === 'lazy' && back === 'lazy')) return []
      left.delete(peer)
      return { child, note: link === 'syncing' || back === 'syncing' ? 'syncing' : link === back ? '' : 'one-way' }
    })
    for (const [index, { child, note }] of children.entries()) {
      const isLast = index === children.length - 1
      draw(child, note, rest + (isLast ? '└── ' : '├── '), rest + (isLast ? '    ' : '│   '))
    }
  }

  const rank = ({ isRoot, buckets }: Report): number => Number(!isRoot) + (buckets ? 2 : 0)
  for (const node of nodes.toSorted((a, b) => rank(a) - rank(b))) if (left.delete(node.peer)) draw(node, '', '', '')
  return lines.join('\n')
}
