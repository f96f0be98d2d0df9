import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import type { Device } from '#daemon/replica/face'
import { CHROMIUM, device, launchBrowser } from './browser.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const HOSTILE = '<script>document.title="run"</script><img src=x onerror="document.title=`run`">'
const NOW = Date.parse('2026-03-10T12:00:00Z')

const offline = (hours: number) => ({ online: false, lastSeen: new Date(NOW - hours * 3_600_000).toISOString() })
const tills = (length: number) => Array.from({ length }, (_, n) => device(`till-${n}`))
const names = (page: Page) => page.locator('#devices bdi').allTextContents()
const shows = (page: Page, selector: string, text: string) =>
  until(`${selector} shows ${text}`, async () => (await page.textContent(selector))?.includes(text))

describe.skipIf(!CHROMIUM && !process.env.CI)('the dashboard', () => {
  const shared = clusterForFile()
  let hub: Node
  let browser: Browser
  beforeAll(async () => {
    ;[hub, browser] = await Promise.all([shared.add(), launchBrowser()])
  })
  afterAll(() => browser?.close())

  /** A phone's screen. An error in its scripts fails the test. */
  async function newPage(): Promise<Page> {
    const page = await browser.newPage({ viewport: { width: 390, height: 700 }, locale: 'en-GB', timezoneId: 'UTC' })
    const errors: string[] = []
    page.on('pageerror', (error) => errors.push(error.message))
    onTestFinished(async () => {
      await page.close()
      expect(errors).toEqual([])
    })
    return page
  }

  /** The page's clock moves only when a test moves it. `reply` may be changed between polls. */
  async function openFleet(devices: Device[], node = hub) {
    const page = await newPage()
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
    const page = await newPage()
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

  describe('its key browser', () => {
    const numbered = (length: number, name: (digits: string) => string) =>
      Array.from({ length }, (_, n) => name(String(n).padStart(3, '0')))
    const putAll = (node: Node, keys: string[], value = (_n: number): unknown => 1) =>
      node.write(...keys.map((key, n) => ({ op: 'put', key, value: value(n) })))
    const lists = (page: Page, selector: string, wanted: string[]) =>
      expect.poll(() => page.locator(selector).allTextContents(), { timeout: 20_000 }).toEqual(wanted)
    const KEYS = '#key-rows:not([aria-busy=true]) td:first-child'
    const ORDERS = numbered(60, (n) => `orders/${n}`)
    const OPEN = ORDERS.filter((_, n) => n % 2 === 0)

    async function openKeys(node: Node): Promise<Page> {
      const page = await newPage()
      await page.goto(`${node.api}/#keys`)
      return page
    }

    async function run(page: Page, where: string, orderBy = ''): Promise<void> {
      await page.fill('#where', where)
      await page.fill('#order-by', orderBy)
      await page.click('#query >> text=Run')
    }

    beforeAll(async () => {
      await putAll(hub, ORDERS, (n) => ({ status: n % 2 ? 'paid' : 'open', total: 1000 - n }))
      await hub.put('other/1', { status: 'open' })
    })

    test('pages the buckets both ways, misses none, and skips the keys in them', async () => {
      const node = await clusterForTest().add()
      const long = `${'l'.repeat(1021)}/`
      const small = numbered(30, (n) => `small-${n}/`)
      const [hostile] = HOSTILE.split(/(?<=\/)/) as [string]
      await putAll(node, [
        ...['/', '//a/1', '/a/1', HOSTILE, 'a', 'a-b/1', 'a/', 'a0', 'a0/1'],
        ...numbered(3000, (n) => `a/${n}`),
        ...numbered(200, (n) => `a/\u{10ffff}${n}`),
        ...Array.from({ length: 60 }, (_, n) => long + String.fromCharCode(0x400 + n)),
        ...small.map((prefix) => `${prefix}1`),
      ])
      const all = ['/', '//a/', '/a/', hostile, 'a', 'a-b/', 'a/', 'a0', 'a0/', long, ...small]
      const page = await newPage()
      let requests = 0
      page.on('request', (request) => request.url().includes('keys=true') && requests++)
      await page.clock.install({ time: NOW - 3_600_000 })
      await page.clock.pauseAt(NOW)
      await page.goto(`${node.api}/#keys`)
      await lists(page, '#buckets button', all.slice(0, 20))
      expect(requests).toBe(4)
      expect(await page.locator('body script, body img').count()).toBe(0)
      expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)

      await page.click('#bucket-pager >> text=Next')
      await lists(page, '#buckets button', all.slice(20))
      expect(await page.isDisabled('#bucket-pager >> text=Next')).toBe(true)
      await page.click('#bucket-pager >> text=Previous')
      await lists(page, '#buckets button', all.slice(0, 20))
      await page.click('#buckets >> text="a0/"')
      await lists(page, KEYS, ['a0/1'])
      await lists(page, '#buckets [aria-pressed=true]', ['a0/'])
      await page.click('#buckets >> text="a0/"')
      expect(await page.inputValue('#prefix')).toBe('')
    })

    test('pages a list both ways, from either end', async () => {
      const page = await openKeys(hub)
      await page.click('#buckets >> text=orders/')
      for (const [reverse, keys] of [
        [false, ORDERS],
        [true, ORDERS.toReversed()],
      ] as const) {
        await page.setChecked('#reverse', reverse)
        await lists(page, KEYS, keys.slice(0, 25))
        expect(await page.isDisabled('#key-pager >> text=Previous')).toBe(true)
        for (const [button, from] of [
          ['Next', 25],
          ['Next', 50],
          ['Previous', 25],
          ['First', 0],
          ['Next', 25],
        ] as const) {
          await page.click(`#key-pager >> text=${button}`)
          await lists(page, KEYS, keys.slice(from, from + 25))
          expect(await page.isDisabled('#key-pager >> text=Next')).toBe(from === 50)
        }
      }
    })

    test('runs and pages a query, says what answered it, and does not repeat it unasked', async () => {
      const page = await openKeys(hub)
      const asked: string[] = []
      page.on('request', (request) => asked.push(new URL(request.url()).pathname))
      const times = (path: string) => asked.filter((each) => each === path).length
      await page.click('#buckets >> text=orders/')
      const example = (await page.locator('#example code').allTextContents()) as [string, string]
      await run(page, ...example)
      await lists(page, KEYS, OPEN.toReversed().slice(0, 25))
      expect(await page.textContent('#plan')).toContain('scanned the keys under "orders/"')
      await page.click('#key-pager >> text=Next')
      await lists(page, KEYS, OPEN.toReversed().slice(25))
      await page.click('#key-pager >> text=Previous')
      await lists(page, KEYS, OPEN.toReversed().slice(0, 25))
      const polls = times('/v1/status')
      await until('the page polls twice', async () => times('/v1/status') >= polls + 2)
      expect(times('/v1/query')).toBe(3)

      await hub.http('PUT', '/v1/indexes/open?wait&timeout=60s', { prefix: 'orders/', fields: ['/status', '/total'] })
      await page.check('#reverse')
      await lists(page, KEYS, OPEN.slice(0, 25))
      expect(await page.textContent('#plan')).toContain('The index "open" answered')
      await page.click('#clear')
      await lists(page, KEYS, ORDERS.slice(0, 25))
      expect(await page.textContent('#plan')).toBe('')
    })

    test("shows a query's faults in place, as text, and keeps the digits of its numbers", async () => {
      const ops = ['2', '3'].map((n) => `{"op":"put","key":"long/${n}","value":{"n":900719925474099${n}}}`)
      await hub.http('POST', '/v1/write', `{"ops":[${ops}]}`)
      const page = await openKeys(hub)
      for (const [where, orderBy, message] of [
        ['{"/n": {"<img src=x>": 1}}', '', 'has the unknown operator "<img src=x>"'],
        ['', 'total', 'must be a JSON Pointer'],
        ['{}, "count": true', '', 'The filter is not JSON'],
      ] as const) {
        await run(page, where, orderBy)
        await shows(page, '#keys-problem', message)
        expect(await page.locator('#key-rows tr, body img').count()).toBe(0)
      }
      await run(page, '{"/n": 9007199254740993}')
      await lists(page, KEYS, ['long/3'])
      expect(await page.textContent('#keys-problem')).toBe('')
      await run(page, '{"/n": 0}')
      await shows(page, '#keys-note', 'No keys match.')
    })

    test('drops a slow reply once something else is asked', async () => {
      const page = await openKeys(hub)
      await page.waitForSelector('#key-rows tr')
      // The reply is held in the page, where it has arrived and cancelling its request no longer stops it.
      await page.evaluate(`{
        const realFetch = fetch.bind(window)
        window.fetch = async (path, options) => {
          const response = await realFetch(path, options)
          if (!options.body?.includes('paid')) return response
          const text = await response.text()
          response.text = () => new Promise((resolve) => (window.release = () => resolve(text)))
          return response
        }
      }`)
      await run(page, '{"/status": "paid"}')
      await until('the reply is held', () => page.evaluate(`'release' in window`))
      expect(await page.textContent('#plan')).toBe('Searching…')
      await run(page, '{"/total": 1000}')
      await lists(page, KEYS, ['orders/000'])
      await page.evaluate('release(), new Promise((resolve) => setTimeout(resolve))')
      expect(await page.locator(KEYS).allTextContents()).toEqual(['orders/000'])
    })

    test('shows on a cloudlet what it holds, and says where the rest is', async () => {
      const cloudlet = await shared.create(['--buckets', 'orders,new']).start('--join', await hub.invite())
      const page = await openKeys(cloudlet)
      await lists(page, '#buckets button', ['orders/'])
      expect(await page.textContent('#held')).toBe('This node is a cloudlet, and holds only new, orders.')
      await cloudlet.put('new/1', 1)
      await lists(page, '#buckets button', ['new/', 'orders/'])
      await cloudlet.shows('orders/059', { status: 'paid', total: 941 })
      await run(page, '{"/total": {"lt": 943}}')
      await lists(page, KEYS, ORDERS.slice(58))
      await page.fill('#prefix', 'other/')
      await shows(page, '#keys-problem', '"other"')
    })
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
    const page = await newPage()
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
    const page = await newPage()
    const json = { ...(await hub.http('GET', '/v1/cluster')).json, omitted: 1996 }
    await page.route('**/v1/cluster', (route) => route.fulfill({ json }))
    await page.goto(`${hub.api}/#tree`)
    expect(await (await page.waitForSelector('#omitted')).textContent()).toContain('leaves out 1,996 cloudlets')
  })
})
