import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { join } from 'node:path'
import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import type { Client, ConnectOptions, WatchEvent } from '#daemon/client/index'
import { CHROMIUM, INSECURE_HOST, launchBrowser } from './browser.ts'
import { clusterForTest } from './fixtures.ts'
import { type Node, until } from './harness.ts'
import { CountingProxy } from './proxy.ts'

/** These two live in the page. */
declare const client: Client
declare const events: WatchEvent[]

const BUNDLE = join(import.meta.dirname, '../../dist/browser/coppice.js')

describe.skipIf(!CHROMIUM && !process.env.CI)('the library in a browser', () => {
  const site = createServer(({ url }, outgoing) => {
    const isBundle = url === '/coppice.js'
    outgoing.setHeader('Content-Type', isBundle ? 'text/javascript' : 'text/html')
    outgoing.end(isBundle ? readFileSync(BUNDLE) : '')
  })
  let origin: string
  let browser: Browser
  beforeAll(async () => {
    await once(site.listen(0, '127.0.0.1'), 'listening')
    origin = `http://${INSECURE_HOST}:${(site.address() as AddressInfo).port}`
    browser = await launchBrowser(undefined, { keepsLeftPages: true })
  })
  afterAll(async () => {
    await browser?.close()
    site.close()
  })

  const allowing = () => clusterForTest(['--allow-origin', origin])

  async function open(nodes: Array<Pick<Node, 'api'>>, options: Partial<ConnectOptions> = {}) {
    const page = await browser.newPage()
    const errors: string[] = []
    page.on('pageerror', (error) => errors.push(error.message))
    onTestFinished(async () => {
      await page.close()
      expect(errors).toEqual([])
    })
    await page.goto(origin)
    await connectIn(page, nodes, options)
    return page
  }

  async function connectIn(page: Page, nodes: Array<Pick<Node, 'api'>>, options: Partial<ConnectOptions> = {}) {
    const all = JSON.stringify({ nodes: nodes.map(({ api }) => api), ...options })
    await page.evaluate(`import('/coppice.js').then(({ connect }) => { client = connect(${all}); events = [] })`)
  }

  /** Playwright loses track of a page that comes back from the back/forward cache, so this asks Chromium itself. */
  async function evaluatorOf(page: Page) {
    const devtools = await page.context().newCDPSession(page)
    return async (expression: string) => {
      const options = { expression, returnByValue: true, includeCommandLineAPI: true }
      return (await devtools.send('Runtime.evaluate', options)).result.value
    }
  }

  const startWatch = (page: Page) =>
    page.evaluate(() => {
      void (async () => {
        for await (const event of client.watch('a/')) events.push(event)
      })()
    })
  const watchIsReady = (page: Page) => page.waitForFunction(() => events.some(({ type }) => type === 'ready'))

  test('it writes, reads and queries from a page that is no secure context', async () => {
    const page = await open([await allowing().add()])
    const result = await page.evaluate(async () => {
      const bytes = new Uint8Array(300_000).map((_, at) => at % 251)
      await Promise.all([client.put('a/bytes', bytes), client.put('a/é 😀', { n: 2n ** 70n }), client.incr('a/n')])
      await client.incr('a/n')
      await client.docPatch('a/doc', [{ op: 'add', path: '/text', value: 'Hello' }])
      const codeOf = ({ code }: { code: string }) => code
      return {
        isSecureContext,
        hasBytes: (await client.get<Uint8Array>('a/bytes'))?.value.join() === bytes.join(),
        found: (await client.query('a/', { where: { '/n': 2n ** 70n } })).entries,
        counted: (await client.snapshot((snapshot) => snapshot.get('a/n')))?.value,
        magic: [...(await client.docLoad('a/doc'))!.subarray(0, 4)],
        refusals: [await client.incr('a/doc').catch(codeOf), await client.docLoad('..').catch(codeOf)],
        deleted: (await client.deletePrefix('a/')).deleted,
      }
    })
    expect(result).toEqual({
      isSecureContext: false,
      hasBytes: true,
      found: [{ key: 'a/é 😀', type: 'register', value: { n: 2n ** 70n } }],
      counted: 2,
      magic: [0x85, 0x6f, 0x4a, 0x83],
      refusals: ['wrong_type', 'invalid'],
      deleted: 4,
    })
  })

  test('a node without --allow-origin takes no write, and the error names each likely cause', async () => {
    const node = await clusterForTest().add()
    const page = await open([node], { retryFor: 0 })
    const failure = await page.evaluate(() => client.put('a/k', 1).catch(({ code, message }) => [code, message]))
    expect(failure).toEqual(['unreachable', expect.stringContaining(`--allow-origin ${origin}`)])
    expect(String(failure)).toMatch(/Local Network Access.*plain HTTP from an HTTPS page/)
    expect(await node.entries()).toEqual([])
  })

  test('a write whose reply is lost applies once', async () => {
    const node = await allowing().add()
    const proxy = await CountingProxy.to(node.api)
    onTestFinished(() => proxy.close())
    const page = await open([{ api: proxy.address }])
    // After this the browser has its preflight, so the next reply is that of the write.
    await page.evaluate(() => client.incr('a/n'))
    proxy.loseNextReply = true
    await page.evaluate(() => client.incr('a/n'))
    expect([proxy.loseNextReply, await node.get('a/n')]).toEqual([false, 2])
  })

  test('the session fails over, but not to older data', async () => {
    const [first, second] = await allowing().grow(2)
    await second!.stop()
    const page = await open([first!], { timeout: 100, retryFor: 0 })
    await page.evaluate(() => client.put('a/k', 'new', { timeout: '1m' }))
    const session = await page.evaluate(() => client.session)
    await first!.stop()
    await second!.start()
    const next = await open([first!, second!], { session, timeout: 100, retryFor: 0 })
    expect(await next.evaluate(() => client.get('a/k').catch(({ code }) => code))).toBe('session_behind')
    await first!.start('--join', await second!.invite())
    expect(await next.evaluate(async () => [(await client.get('a/k', { timeout: '1m' }))?.value, client.node])).toEqual(
      ['new', second!.api],
    )
  })

  test.each(['SIGKILL', 'SIGSTOP'] as const)(
    'a watch with a token resumes on another node after %s',
    async (signal) => {
      const cluster = allowing()
      const [first, second] = await cluster.grow(2)
      const grant = { name: 'screen', read: ['a/'] }
      const { token } = (await first!.http('POST', '/v1/tokens', grant)).json
      await second!.http('POST', '/v1/tokens', { ...grant, token })
      await cluster.client([first!]).put('a/before', { on: true }, { copies: 2, timeout: '1m' })
      const page = await open([first!, second!], { token })
      await page.evaluate(() => {
        void (async () => {
          for await (const event of client.watch('a/', { where: { '/on': true } })) events.push(event)
        })()
      })
      await page.waitForFunction(() => events.some(({ type }) => type === 'ready'))

      first!.signal(signal)
      await second!.write(...[false, true].map((on) => ({ op: 'put', key: `a/${on}`, value: { on } })))
      const seen = () => page.evaluate(() => events.flatMap((each) => ('entries' in each ? each.entries : [])))
      await until('the change arrives', async () => (await seen()).some(({ key }) => key === 'a/true'))
      expect(new Set((await seen()).map(({ key }) => key))).toEqual(new Set(['a/before', 'a/true']))
      expect(await page.evaluate(() => events.filter(({ type }) => type === 'reset'))).toHaveLength(1)
      expect(await page.evaluate(() => client.put('a/k', 1).catch(({ code }) => code))).toBe('forbidden')
    },
  )

  test('leaving a watch frees its connection, and closing the client ends what is open', async () => {
    const page = await open([await allowing().add()], { retryFor: 0 })
    const code = await page.evaluate(async () => {
      // More than the six connections that a browser opens to one node.
      for (let count = 0; count < 8; count++) for await (const _ of client.watch('a/')) break
      for await (const { type } of client.watch('a/')) if (type === 'ready') client.close()
      return client.get('a/k').catch((error) => error.code)
    })
    expect(code).toBe('closed')
  })

  test('a page that is left frees the connection of its watch, which resumes after Back', async () => {
    const node = await allowing().add()
    const page = await open([node], { retryFor: 0 })
    // More than the six connections that a browser opens to one node.
    for (let count = 0; count < 8; count++) {
      await startWatch(page)
      await watchIsReady(page)
      await page.goto(`${origin}/${count}`)
      await connectIn(page, [node], { retryFor: 0 })
    }
    await node.write({ op: 'put', key: 'a/missed', value: 1 })
    const evaluate = await evaluatorOf(page)
    await evaluate('history.back()')
    const seen = () => evaluate('events.map(({ type, entries }) => entries?.[0]?.key ?? type)').catch(() => undefined)
    await until('the change arrives', async () => (await seen())?.includes('a/missed'))
    expect((await seen()).filter((each: string) => each !== 'ready')).toEqual(['reset', 'a/missed'])
  })

  test('leaving a page fails neither a write under way nor a watch that has had no answer yet', async () => {
    const node = await allowing().add()
    const page = await open([node], { retryFor: 0, timeout: '1m' })
    const result = await page.evaluate(async () => {
      const { fetch } = globalThis
      const sent: string[] = []
      const bothAreSent = new Promise<void>((resolve) => {
        globalThis.fetch = (url, options) => {
          if (sent.push(options!.method!) === 2) resolve()
          // Held until the page is left, so that neither has an answer by then.
          return isLeft.then(() => fetch(url, options))
        }
      })
      const window = globalThis as unknown as EventTarget
      const isLeft = new Promise((resolve) => window.addEventListener('pagehide', resolve))
      const first = client.watch('a/')[Symbol.asyncIterator]().next()
      const write = client.put('a/k', 1)
      await bothAreSent
      window.dispatchEvent(new Event('pagehide'))
      await write
      const whileAway = sent.length
      window.dispatchEvent(new Event('pageshow'))
      return { whileAway, first: (await first).value.type, inAll: sent.length }
    })
    expect(result).toEqual({ whileAway: 2, first: 'reset', inAll: 3 })
    expect(await node.get('a/k')).toBe(1)
  })

  test('closing the client of a page that is left ends its watch, and leaves no listener', async () => {
    const page = await open([await allowing().add()])
    const evaluate = await evaluatorOf(page)
    const listeners = () => evaluate(`Object.keys(getEventListeners(window)).filter((type) => type.startsWith('page'))`)
    expect(await listeners()).toEqual(['pagehide', 'pageshow'])
    const last = await page.evaluate(() => {
      ;(globalThis as unknown as EventTarget).dispatchEvent(new Event('pagehide'))
      const next = client.watch('a/')[Symbol.asyncIterator]().next()
      client.close()
      return next
    })
    expect([last.done, await listeners()]).toEqual([true, []])
  })

  test('it watches from a worker', async () => {
    const node = await allowing().add()
    const page = await open([node])
    const source = `import { connect } from '${origin}/coppice.js'
      for await (const { type } of connect({ nodes: ['${node.api}'] }).watch('a/')) postMessage(type)`
    const first = await page.evaluate(`new Promise((resolve, reject) => {
      const url = URL.createObjectURL(new Blob([${JSON.stringify(source)}], { type: 'text/javascript' }))
      Object.assign(new Worker(url, { type: 'module' }), { onmessage: ({ data }) => resolve(data), onerror: reject })
    })`)
    expect(first).toBe('reset')
  })
})
