import type { Topology } from '../../replica/face.ts'
import { fetchJson } from './api.ts'
import { byId, setText } from './dom.ts'
import { drawEvents } from './events.ts'
import { count } from './format.ts'
import { drawGraph } from './graph.ts'
import { drawNodes } from './nodes.ts'
import type { View } from './view.ts'

/** The nodes and their links. Each refresh surveys the cluster, metered links included. */
export class TreeView implements View {
  readonly everyMs = 1000

  async refresh(): Promise<string[]> {
    const { nodes, complete, omitted } = await fetchJson<Topology>('v1/cluster')
    const totals = [
      count(nodes.length, 'node'),
      count(nodes.filter(({ buckets }) => buckets).length, 'cloudlet'),
      count(new Set(nodes.map(({ region }) => region)).size, 'region'),
    ]
    setText(byId('totals'), totals.join(' · '))
    byId('omitted').hidden = omitted === 0
    setText(byId('omitted'), `The tree leaves out ${count(omitted, 'cloudlet')}. The Fleet view lists them.`)
    drawGraph(nodes)
    drawNodes(nodes)
    drawEvents(nodes)
    return complete ? [] : ['Some nodes did not answer in time, and are left out.']
  }
}
