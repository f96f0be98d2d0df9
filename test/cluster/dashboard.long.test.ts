import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import type { Device } from '#daemon/replica/face'
import { CHROMIUM, device, launchBrowser } from './browser.ts'
import { HOSTILE, phonePage, shows } from './dashboard-page.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const NOW = Date.parse('2026-03-10T12:00:00Z')

const offline = (hours: number) => ({ online: false, lastSeen: new Date(NOW - hours * 3_600_000).toISOString() })
const tills = (length: number) => Array.from({ length }, (_, n) => device(`till-${n}`))
const names = (page: Page) => page.locator('#devices bdi').allTextContents()

describe.skipIf(!CHROMIUM && !process.env.CI)('the dashboard', () => {
  const shared = clusterForFile()
  let hub: Node
  let browser: Browser
  beforeAll(async () => {
    ;[hub, browser] = await Promise.all([shared.add(), launchBrowser()])
  })
  afterAll(() => browser?.close())

  /** The page's clock moves only when a test moves it. `reply` may be changed between polls. */
  async function openFleet(devices: Device[], node = hub) {
    const page = await phonePage(browser)
    const reply: { status: number; json: object } = { status: 200, json: { complete: true, devices } }
    const asked: string[] = []
    page.on('request', (request) => asked.push(new URL(request.url()).pathname))
    await page.route('**/v1/devices', (route) => route.fulfill(reply))
    await page.clock.install({ time: NOW - 3_600_000 })
    await page.clock.pauseAt(NOW)
    // Requests time out by that clock too, which would make a slow machine look like a silent node.
    await page.addInitScript('AbortSignal.timeout = () => new AbortController().signal')
    await page.goto(node.api)
    await page.waitForSelector('#devices tr')
    const pollUntil = (what: string, done: () => Promise<unknown>) =>
      until(what, () => page.clock.runFor(5000).then(done))
    const polled = (selector: string, text: string) =>
      pollUntil(`${selector} shows ${text}`, async () => (await page.textContent(selector))?.includes(text))
    const times = (path: string) => asked.filter((each) => each === path).length
    return { page, reply, polled, pollUntil, times }
  }

  test('shows the live cluster and its keys, as text, with nothing from outside', async () => {
    const cluster = clusterForTest()
    const open = await cluster.add('--name', '<script>')
    const [guarded, cloudlet] = await Promise.all([
      cluster.create(['--api-token', 'secret']).start('--join', await open.invite()),
      cluster.create(['--buckets', 'shop', '--region', '<b>']).start('--join', await open.invite()),
    ])
    await open.put(`<script>${HOSTILE}`, HOSTILE)
    const page = await phonePage(browser)
    const origins = new Set<string>()
    page.on('request', (request) => origins.add(new URL(request.url()).origin))

    expect((await page.goto(`${guarded.api}/#keys`))!.status()).toBe(401)
    await page.fill('#sign-in input', 'secret')
    await page.click('#sign-in button')
    await shows(page, '#key-rows', HOSTILE)
    expect(await page.locator('body script, body img').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)
    await page.fill('#prefix', 'shop/')
    await shows(page, '#keys-note', 'No keys')
    await cloudlet.http('POST', '/v1/write', '{"ops":[{"op":"incr","key":"shop/n","by":9007199254740993}]}')
    await shows(page, '#key-rows', '9007199254740993')

    await page.click('#tabs >> text=Tree')
    await shows(page, '#nodes', 'cloudlet (shop)')
    await shows(page, '#graph', '<script>')
    await until('the tree is drawn', async () => (await page.locator('#graph .eager').count()) === 2)
    expect(await page.locator('body script, body img, body b').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)
    await cloudlet.stop('SIGKILL')
    await shows(page, '#events', `${cloudlet.name} was lost, seen by `)
    expect([await page.title(), [...origins]]).toEqual([`${guarded.name} · Coppice`, [guarded.api]])
  })

  test('opens on the devices that need attention, and counts, filters, searches and sorts them', async () => {
    const { page } = await openFleet([
      device('fine', { id: 'QmFine', buckets: [], sendOnly: ['readings'] }),
      device('old', { outdated: true }),
      device('behind', { undelivered: 1500, region: 'Lille' }),
      device('low', { warnings: ['low_disk'] }),
      device('novel', { warnings: ['too_hot'] }),
      device('away', offline(72)),
      device('holding', { ...offline(5), undelivered: 7, region: 'Lille' }),
      device('stuffed', { warnings: ['disk_full'] }),
      device('hub', { ...offline(3), role: 'full', buckets: null, via: null }),
    ])
    expect((await names(page)).join(' ')).toBe('hub stuffed holding away low novel behind old fine')
    expect(await page.locator('#counts strong').allTextContents()).toEqual(['9', '3', '2', '2', '1', '1'])
    expect(await page.textContent('[data-key=id-holding]')).toMatch(/Offline for 5 hsince 10 Mar 2026.+07:007\+ writes/)
    expect(await page.textContent('#meanings')).toMatch(/disk fullIt refuses writes.+too hotRun "coppice status"/)
    expect(await page.isVisible('#partial')).toBe(false)

    for (const [order, first] of Object.entries({
      longest: 'away',
      latest: 'hub',
      undelivered: 'behind',
      name: 'away',
    })) {
      await page.selectOption('#order', order)
      expect([order, (await names(page))[0]]).toEqual([order, first])
    }
    for (const [label, found] of Object.entries({
      Offline: ['away', 'holding', 'hub'],
      'Undelivered writes': ['behind', 'holding'],
      'Low disk': ['low', 'stuffed'],
      'Old version': ['old'],
      'Other warnings': ['novel'],
    })) {
      await page.click(`#counts >> text=${label}`)
      expect([label, await names(page)]).toEqual([label, found])
    }
    await page.fill('#search', 'lille')
    expect(await page.textContent('#devices-note')).toBe('No device under "Other warnings" matches the search.')
    await page.click('#counts >> text=All devices')
    for (const [query, found] of Object.entries({ qmfine: ['fine'], readings: ['fine'], 'lille HOLD': ['holding'] })) {
      await page.fill('#search', query)
      expect([query, await names(page)]).toEqual([query, found])
    }
  })

  test('shows what devices say of themselves as text, within a narrow screen', async () => {
    const text = HOSTILE + 'x'.repeat(100)
    const lists = { buckets: [text], sendOnly: [text], warnings: [text, 'constructor'] }
    const { page } = await openFleet([device(text, { region: text, via: text, version: text, ...lists })])
    expect(await names(page)).toEqual([text])
    expect(await page.locator('#devices .tag').allTextContents()).toEqual(lists.warnings)
    expect(await page.locator('body script, body img').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)
  })

  test('tells namesakes apart, says where an offline device was last linked, and shows the whole order', async () => {
    const twins = [device('till', { id: 'AAAAAAAAAA' }), device('till', { id: 'BBBBBBBBBB', ...offline(1) })]
    const { page } = await openFleet([...twins, ...tills(2000)])
    const via = (id: string) =>
      page.evaluate(`{
        const cell = document.querySelector('[data-key=${id}] .via')
        ;[getComputedStyle(cell, '::before').content, cell.textContent]
      }`)
    expect(await page.locator('#devices code').allTextContents()).toEqual(['BBBBBB', 'AAAAAA'])
    expect(await via('AAAAAAAAAA')).toEqual(['"linked to "', 'hub-1'])
    expect(await via('BBBBBBBBBB')).toEqual(['none', 'last linked to hub-1'])

    const width = async () => (await page.locator('#order').boundingBox())!.width
    const shown = await width()
    await page.evaluate(`document.getElementById('order').style.cssText = 'flex: none; width: max-content'`)
    expect(shown).toBeGreaterThanOrEqual(await width())
    await page.click('#counts >> text=Offline')
    expect(await page.locator('#devices code').allTextContents()).toEqual(['BBBBBB'])
  })

  test('says which nodes saw each event', async () => {
    const page = await phonePage(browser)
    const { json } = await hub.http('GET', '/v1/cluster')
    const lost = (agoMs: number) => ({ kind: 'failed', name: 'van', agoMs })
    const nodes = ['a', 'a', 'b', 'c', 'd'].map((name, n) => ({
      ...json.nodes[0],
      name,
      id: String(n).repeat(10),
      peer: `peer-${n}`,
      events: name === 'd' ? [lost(60_000), lost(5000)] : [lost(1000 * (n + 1))],
    }))
    await page.route('**/v1/cluster', (route) => route.fulfill({ json: { ...json, nodes } }))
    await page.goto(`${hub.api}/#tree`)
    await page.waitForSelector('#events li')
    expect(await page.locator('#events span').allTextContents()).toEqual([
      'van was lost, seen by a 000000, a 111111, b and 2 others',
      'van was lost, seen by d',
    ])
    expect(await page.locator('#nodes td:first-child').allTextContents()).toEqual([
      'a 000000',
      'a 111111',
      'b',
      'c',
      'd',
    ])
  })

  test('pages 10,000 devices, and keeps filter, search, page, focus and selection through a poll', async () => {
    const devices = tills(10_000).map((each) => ({ ...each, outdated: true }))
    const { page, reply, polled } = await openFleet(devices)
    expect(await page.locator('*').count()).toBeLessThan(1500)
    await page.click('#counts >> text=Old version')
    await page.fill('#search', 'till')
    await page.click('#later')
    await page.evaluate(`getSelection().selectAllChildren(document.querySelector('[data-key=id-till-60] bdi'))`)

    // The rows above the selected one move, and it changes too.
    const changed = devices
      .with(60, { ...devices[60]!, version: '0.0.1' })
      .with(55, { ...devices[55]!, name: 'till-70b' })
    reply.json = { complete: true, devices: changed.slice(1).reverse() }
    await polled('#range', '51–100 of 9,999')
    expect((await names(page)).slice(0, 10)).toEqual([51, 52, 53, 54, 56, 57, 58, 59, 60, 61].map((n) => `till-${n}`))
    expect(await page.textContent('[data-key=id-till-60] .version')).toContain('0.0.1')
    expect(await page.evaluate('[String(getSelection()), document.activeElement.id]')).toEqual(['till-60', 'later'])
    expect(await page.inputValue('#search')).toBe('till')
    expect(await page.textContent('#counts [aria-pressed=true]')).toContain('Old version')

    reply.json = { complete: true, devices: devices.slice(0, 3) }
    await polled('#range', '1–3 of 3')
  })

  test('says when the list fails or is incomplete, and keeps the last one meanwhile', async () => {
    const { page, reply, polled } = await openFleet(tills(1))
    Object.assign(reply, { status: 503, json: { detail: 'The node is stopping.' } })
    await polled('#alerts', 'The list of devices could not be read. The node is stopping. The list below is from')
    expect(await names(page)).toEqual(['till-0'])
    await page.reload()
    await shows(page, '#alerts', 'The list of devices could not be read.')
    expect(await page.isVisible('#counts')).toBe(false)

    Object.assign(reply, { status: 200, json: { complete: false, devices: tills(2) } })
    await polled('#alerts', 'Some full nodes did not answer in time')
    expect(await page.textContent('#alerts')).not.toContain('could not be read')
    expect(await names(page)).toEqual(['till-0', 'till-1'])
  })

  test('says on a cloudlet that a full node has the whole list', async () => {
    const cloudlet = await shared.create(['--buckets', 'shop']).start('--join', await hub.invite())
    const { page } = await openFleet(tills(1), cloudlet)
    expect(await page.isVisible('text=A full node has the whole list')).toBe(true)
  })

  test('polls only for the view that is seen, and keeps the view through a reload', async () => {
    const { page, pollUntil, times } = await openFleet(tills(1))
    const pollsThrice = (path: string, from = times(path)) =>
      pollUntil(`${path} is polled`, async () => times(path) >= from + 3)
    await pollsThrice('/v1/devices')
    expect([times('/v1/cluster'), times('/v1/kv')]).toEqual([0, 0])

    await page.click('#tabs >> text=Tree')
    await page.reload()
    await page.waitForSelector('#graph circle')
    expect([await page.isVisible('#fleet-view'), await page.isVisible('#omitted')]).toEqual([false, false])
    const lists = times('/v1/devices')
    await pollsThrice('/v1/cluster')
    expect(times('/v1/devices')).toBe(lists)

    await page.click('#tabs >> text=Fleet')
    await page.waitForSelector('#devices tr')
    const surveys = times('/v1/cluster')
    await pollsThrice('/v1/devices')
    expect(times('/v1/cluster')).toBe(surveys)

    // Counted in the page, where no request can be on its way to the test.
    const setHidden = (hidden: boolean) =>
      page.evaluate(`{
        window.fetches = 0
        window.realFetch ??= fetch.bind(window)
        window.fetch = (...args) => (fetches++, realFetch(...args))
        Object.defineProperty(document, 'hidden', { value: ${hidden}, configurable: true })
        document.dispatchEvent(new Event('visibilitychange'))
      }`)
    await setHidden(true)
    await page.clock.runFor(60_000)
    expect(await page.evaluate('fetches')).toBe(0)
    await setHidden(false)
    await pollsThrice('/v1/devices')
  })

  test('says how many cloudlets the tree leaves out', async () => {
    const page = await phonePage(browser)
    const json = { ...(await hub.http('GET', '/v1/cluster')).json, omitted: 1996 }
    await page.route('**/v1/cluster', (route) => route.fulfill({ json }))
    await page.goto(`${hub.api}/#tree`)
    expect(await (await page.waitForSelector('#omitted')).textContent()).toContain('leaves out 1,996 cloudlets')
  })
})
