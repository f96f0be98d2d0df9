/** What a browser gets from a node, through nginx and without. */
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { CHROMIUM, launchBrowser } from './browser.ts'
import { clusterForFile } from './fixtures.ts'
import { type Node, until } from './harness.ts'
import { NGINX, startNginx } from './nginx.ts'

const MANUAL = readFileSync(join(import.meta.dirname, '../../docs/api.md'), 'utf8')

describe.skipIf(!(CHROMIUM && NGINX) && !process.env.CI)('behind nginx', () => {
  const cluster = clusterForFile()
  let node: Node
  let browser: Browser
  let proxy: Awaited<ReturnType<typeof startNginx>>
  beforeAll(async () => {
    ;[node, browser] = await Promise.all([cluster.add(), launchBrowser()])
    await node.put('shown', 'in the table')
    const advised = /```nginx\n(.*?)```/s.exec(MANUAL)?.[1] ?? ''
    proxy = await startNginx(`
      location /plain/ { proxy_pass ${node.api}/; }
      location /loose { proxy_pass ${node.api}/; }
      location /two/deep/ { proxy_pass ${node.api}/; proxy_set_header Host $host; }
      location /lan/ { proxy_pass ${node.api}/; proxy_set_header Sec-Fetch-Site ""; }
      ${advised.replace('http://127.0.0.1:7421', node.api)}`)
  })
  afterAll(() => Promise.all([browser?.close(), proxy?.stop()]))

  async function open(url: string): Promise<Page> {
    const page = await browser.newPage()
    onTestFinished(() => page.close())
    await page.goto(url)
    return page
  }

  /** Starts an EventSource in a page. */
  async function watch(base: string, prefix: string) {
    const page = await open(`${base}/healthz`)
    await page.evaluate(`{
      window.seen = []
      window.source = new EventSource('v1/watch?timeout=10ms&prefix=${prefix}')
      for (const type of ['reset', 'change', 'ready', 'error']) {
        source.addEventListener(type, ({ data }) => seen.push(type === 'change' ? JSON.parse(data).entries[0].key : type))
      }
    }`)
    const seen = () => page.evaluate<string[]>('seen')
    const sees = (what: string, times = 1) =>
      until(`the page sees ${what}`, async () => {
        if (await page.evaluate('source.readyState === EventSource.CLOSED')) throw new Error('it has closed for good')
        return (await seen()).filter((each) => each === what).length >= times
      })
    return { seen, sees }
  }

  test('each event of a watch arrives, with nothing set but proxy_pass', async () => {
    const { seen, sees } = await watch(`${proxy.url}/plain`, 'live/')
    await sees('ready')
    await node.put('live/1', 1)
    await sees('live/1')
    expect(await seen()).toEqual(['reset', 'ready', 'live/1'])
  })

  // A browser sends no Sec-Fetch-Site over plain HTTP to another machine, which /lan/ stands for.
  test.each(['/plain/', '/plain', '/loose', '/two/deep/', '/lan/', '/coppice'])(
    'the dashboard works at %s',
    async (path) => {
      const page = await open(`${proxy.url}${path}#keys`)
      await page.waitForSelector('#key-rows >> text=in the table', { timeout: 20_000 })
      await page.click('#tabs >> text=Tree')
      await page.waitForSelector('#graph circle', { state: 'attached' })
      expect(await page.evaluate('document.styleSheets[0].cssRules.length')).toBeGreaterThan(0)
    },
  )

  test('a page of the same origin can write though the proxy rewrites Host, and one of another cannot', async () => {
    const page = await open(`${proxy.url}/plain/healthz`)
    for (const [key, api] of Object.entries({ same: `${proxy.url}/plain`, other: node.api })) {
      const body = JSON.stringify({ ops: [{ op: 'incr', key }] })
      await page.evaluate(`fetch('${api}/v1/write', { method: 'POST', mode: 'no-cors', body: '${body}' })`)
    }
    expect([await node.get('same'), await node.get('other')]).toEqual([1, undefined])
  })

  test('the description leads to the routes under the prefix', async () => {
    const url = `${proxy.url}/plain/v1/openapi.json`
    const { servers = [{ url: '/' }] }: any = await (await fetch(url)).json()
    expect((await fetch(`${new URL(servers[0].url, url)}/v1/status`)).status).toBe(200)
  })

  test("the manual's settings keep keys as they are, and let large values through", async () => {
    const key = 'a//b/../c?'
    const body = 'x'.repeat(2 ** 21)
    await fetch(`${proxy.url}/coppice/v1/kv/${encodeURIComponent(key)}?copies=1`, { method: 'PUT', body })
    expect((await node.get(key))?.length).toBe(body.length)
    await node.http('DELETE', `/v1/kv/${encodeURIComponent(key)}`)
  })

  test('an EventSource outlasts a node that is down and then behind it, and misses nothing', async () => {
    const [ahead, invite] = [await cluster.add(), await node.invite()]
    await node.stop()
    await ahead.put('kept/1', 1)
    await ahead.stop()
    await ahead.start('--api', new URL(node.api).host)
    const { seen, sees } = await watch(`${proxy.url}/coppice`, 'kept/')
    await sees('ready')
    await ahead.stop()
    await sees('error', 2)

    await node.start('--api', new URL(node.api).host)
    await sees('error', (await seen()).filter((each) => each === 'error').length + 2)
    await node.put('kept/2', 2)
    await ahead.start('--join', invite, '--peer', (await node.status()).addresses[0]!)
    await sees('kept/2')
    expect((await seen()).filter((each) => each === 'reset')).toHaveLength(1)
  })
})
