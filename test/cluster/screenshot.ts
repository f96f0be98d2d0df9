/** `npx tsx test/cluster/screenshot.ts WIDE.png [NARROW.png]`: the dashboard of an invented fleet, as in the README. */
import type { Device } from '#daemon/replica/face'
import { device, launchBrowser } from './browser.ts'
import { Cluster } from './harness.ts'

const offline = (minutes: number) => ({
  online: false,
  lastSeen: new Date(Date.now() - minutes * 60_000).toISOString(),
})
const OLD = { version: '0.0.9', outdated: true }
const TROUBLES: Record<string, Partial<Device>> = {
  'store-17': { ...offline(42), undelivered: 318 },
  'till-042': { warnings: ['disk_full'], undelivered: 12 },
  'van-007': { ...offline(310), undelivered: 1204, ...OLD },
  'till-311': offline(4400),
  'fridge-128': { warnings: ['clock_skew'] },
  'till-096': { warnings: ['low_disk'], ...OLD },
  'van-023': { undelivered: 57 },
}

function series(kind: string, length: number, traits: (n: number) => Partial<Device>): Device[] {
  return Array.from({ length }, (_, index) => {
    const name = `${kind}-${String(index + 1).padStart(String(length).length, '0')}`
    return device(name, { region: index % 2 ? 'lille' : 'lyon', ...traits(index), ...TROUBLES[name] })
  })
}

const store = (n: number) => `store-${21 + (n % 60)}`
const devices = [
  ...series('hub', 4, () => ({ role: 'full', buckets: null, via: null })),
  ...series('store', 80, () => ({ role: 'gateway', buckets: ['prices', 'shop'] })),
  ...series('till', 900, (n) => ({ buckets: ['prices'], sendOnly: ['sales'], via: store(n), ...(n > 860 && OLD) })),
  ...series('fridge', 840, (n) => ({ buckets: [], sendOnly: ['readings'], via: store(n) })),
  ...series('van', 176, () => ({ buckets: ['routes'], via: 'hub-2' })),
]

const cluster = new Cluster()
const browser = await launchBrowser()
try {
  const [hub] = [await cluster.add('--name', 'hub-1'), await cluster.add()]
  for (const [index, path] of process.argv.slice(2).entries()) {
    const page = await browser.newPage({ viewport: { width: index === 0 ? 1280 : 390, height: 700 } })
    await page.route('**/v1/devices', (route) => route.fulfill({ json: { complete: true, devices } }))
    await page.goto(hub.api)
    await page.waitForSelector('#devices tr')
    await page.screenshot({ path })
  }
} finally {
  await Promise.all([browser.close(), cluster.close()])
}
