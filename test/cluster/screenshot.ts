/** `npx tsx test/cluster/screenshot.ts WIDE.png [NARROW.png]`: the dashboard of a small cluster, as in the README. */
import { setTimeout as sleep } from 'node:timers/promises'
import { launchBrowser } from './browser.ts'
import { Cluster } from './harness.ts'

const NODES = [
  ...['lyon-1', 'lyon-2', 'lyon-3'].map((name) => ['--name', name, '--region', 'lyon']),
  ...['lille-1', 'lille-2', 'lille-3'].map((name) => ['--name', name, '--region', 'lille']),
  ...['till-1', 'till-2', 'till-3'].map((name) => ['--name', name, '--region', 'lille', '--buckets', 'shop']),
  ['--name', 'van-7', '--region', 'lyon', '--buckets', 'fleet', '--listen', 'none'],
]

const cluster = new Cluster()
const browser = await launchBrowser()
try {
  for (const flags of NODES) await cluster.add(...flags)
  const [first] = cluster.nodes
  await first!.write(
    { op: 'put', key: 'fleet/van-7/position', value: { lat: 45.76, lon: 4.84 }, ttl: '1h' },
    { op: 'put', key: 'shop/hours', value: '9 to 5' },
    { op: 'map.put', key: 'shop/prices', field: 'tea', value: 2.5 },
    { op: 'set.add', key: 'shop/tills', member: 'till-1' },
    { op: 'doc.patch', key: 'shop/notes', patch: [{ op: 'add', path: '/text', value: 'Order more oat milk' }] },
  )
  await cluster.nodes[5]!.stop('SIGKILL')
  for (const [index, path] of process.argv.slice(2).entries()) {
    const page = await browser.newPage({ viewport: { width: index === 0 ? 1280 : 390, height: 700 } })
    await page.goto(first!.api)
    for (let i = 0; i < 25; i++) {
      await sleep(200).then(() => cluster.nodes[6]!.write({ op: 'incr', key: 'shop/visitors', by: 1 }))
    }
    await page.screenshot({ path, fullPage: true })
  }
} finally {
  await Promise.all([browser.close(), cluster.close()])
}
