import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { CHROMIUM, launchBrowser } from './browser.ts'
import { HOSTILE, phonePage, shows } from './dashboard-page.ts'
import { clusterForFile, clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'

const numbered = (length: number, name: (digits: string) => string) =>
  Array.from({ length }, (_, n) => name(String(n).padStart(3, '0')))
const putAll = (node: Node, keys: string[], value = (_n: number): unknown => 1) =>
  node.write(...keys.map((key, n) => ({ op: 'put', key, value: value(n) })))
const lists = (page: Page, selector: string, wanted: string[]) =>
  expect.poll(() => page.locator(selector).allTextContents(), { timeout: 20_000 }).toEqual(wanted)
const KEYS = '#key-rows:not([aria-busy=true]) td:first-child'
const ORDERS = numbered(60, (n) => `orders/${n}`)
const OPEN = ORDERS.filter((_, n) => n % 2 === 0)

describe.skipIf(!CHROMIUM && !process.env.CI)("the dashboard's key browser", () => {
  const shared = clusterForFile()
  let hub: Node
  let browser: Browser

  async function openKeys(node: Node): Promise<Page> {
    const page = await phonePage(browser)
    await page.goto(`${node.api}/#keys`)
    return page
  }

  async function run(page: Page, where: string, orderBy = ''): Promise<void> {
    await page.fill('#where', where)
    await page.fill('#order-by', orderBy)
    await page.click('#query >> text=Run')
  }

  beforeAll(async () => {
    ;[hub, browser] = await Promise.all([shared.add(), launchBrowser()])
    await putAll(hub, ORDERS, (n) => ({ status: n % 2 ? 'paid' : 'open', total: 1000 - n }))
    await hub.put('other/1', { status: 'open' })
  })
  afterAll(() => browser?.close())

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
    const page = await phonePage(browser)
    let requests = 0
    page.on('request', (request) => request.url().includes('keys=true') && requests++)
    // With its clock stopped, the page reads the buckets only once.
    await page.clock.install({ time: 0 })
    await page.clock.pauseAt(3_600_000)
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
    expect(await page.textContent('#plan')).toContain('No index was used: the node scanned the keys under "orders/"')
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
    expect(await page.textContent('#plan')).toContain('The index "open" was used')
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
    await page.fill('#prefix', HOSTILE)
    await shows(page, '#plan', HOSTILE)
    expect(await page.locator('body script, body img').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)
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
    const cloudlet = await shared
      .create(['--buckets', 'orders,new', '--send-only', 'readings'])
      .start('--join', await hub.invite())
    const page = await openKeys(cloudlet)
    await lists(page, '#buckets button', ['orders/'])
    expect(await page.textContent('#held')).toMatch(
      /^This node is a cloudlet, and holds only new, orders\. Of readings it/,
    )
    await cloudlet.put('new/1', 1)
    await lists(page, '#buckets button', ['new/', 'orders/'])
    await cloudlet.shows('orders/059', { status: 'paid', total: 941 })
    await page.click('#buckets >> text=orders/')
    await lists(page, KEYS, ORDERS.slice(0, 25))
    await page.click('#key-pager >> text=Next')
    await lists(page, KEYS, ORDERS.slice(25, 50))
    await page.click('#key-pager >> text=Previous')
    await lists(page, KEYS, ORDERS.slice(0, 25))
    await page.fill('#prefix', '')
    await run(page, '{"/total": {"lt": 943}}')
    await lists(page, KEYS, ORDERS.slice(58))
    await page.fill('#prefix', 'other/')
    await shows(page, '#keys-problem', '"other"')
  })
})
