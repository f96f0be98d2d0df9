import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Browser } from 'playwright-core'
import { expect, onTestFinished, test } from 'vitest'
import { CHROMIUM, launchBrowser } from '../cluster/browser.ts'
import { clusterForTest } from '../cluster/fixtures.ts'
import { ownLoopbackHost, until } from '../cluster/harness.ts'

const KIOSK = join(import.meta.dirname, '../../examples/kiosk')
const inBrowser = test.skipIf(!CHROMIUM && !process.env.CI)

inBrowser(
  'examples/kiosk: the page follows the orders that are ready, as text, with a token that cannot write',
  async () => {
    const host = ownLoopbackHost()
    const script = spawn(join(KIOSK, 'run.sh'), {
      env: { ...process.env, LOOPBACK: host },
      stdio: ['ignore', 'pipe', 'inherit'],
    })
    const ended = once(script, 'close')
    onTestFinished(async () => {
      script.kill()
      await ended
    })
    let printed = ''
    script.stdout.on('data', (chunk) => {
      printed += chunk
    })
    const url = new URL(await until('the script prints an address', () => /^Open (\S+)\n/m.exec(printed)?.[1]))
    const browser = await launchBrowser(host)
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    await page.goto(url.href)

    const shown = () => page.locator('li').allTextContents()
    await until('a name with markup shows as text', async () => (await shown()).join().includes('<b>Bobby</b>'))
    const [oldest] = await shown()
    await until('the oldest order has been collected', async () => !(await shown()).includes(oldest!))

    const settings = new URLSearchParams(url.hash.slice(1))
    const orders = `${settings.get('node')}/v1/kv`
    const headers = { Authorization: `Bearer ${settings.get('token')}` }
    expect((await fetch(`${orders}/orders/1`, { method: 'PUT', headers, body: 'mine' })).status).toBe(403)
    await until('the page shows just the orders that are ready, while another is cooking', async () => {
      const { entries } = (await (await fetch(`${orders}?prefix=orders/`, { headers })).json()) as { entries: any[] }
      const ready = entries.filter(({ value }) => value.status === 'ready')
      const expected = ready.map(({ key, value }) => `${key.slice('orders/'.length)} ${value.name}`)
      return ready.length < entries.length && String(await shown()) === String(expected)
    })
  },
)

/** What the page at `url` says once it has stopped connecting. */
async function statusAt(browser: Browser, url: string): Promise<string | null> {
  const page = await browser.newPage()
  await page.goto(url)
  return page.getByRole('status').filter({ hasNotText: 'Connecting' }).textContent()
}

inBrowser('examples/kiosk: opened as a file, the page asks for a web server', async () => {
  const browser = await launchBrowser()
  onTestFinished(() => browser.close())
  expect(await statusAt(browser, pathToFileURL(join(KIOSK, 'index.html')).href)).toContain('from a web server')
})

inBrowser('examples/kiosk: the page says whether its token is missing or wrong, and where it goes', async () => {
  const site = createServer(({ url }, outgoing) => {
    const isScript = url === '/kiosk.js'
    outgoing.setHeader('Content-Type', isScript ? 'text/javascript' : 'text/html')
    outgoing.end(readFileSync(join(KIOSK, isScript ? 'kiosk.js' : 'index.html')))
  })
  await once(site.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void site.close())
  const origin = `http://127.0.0.1:${(site.address() as AddressInfo).port}`
  const node = await clusterForTest(['--allow-origin', origin, '--api-token', 'a-long-secret']).add()
  const browser = await launchBrowser()
  onTestFinished(() => browser.close())
  const statusWith = (ending: string) => statusAt(browser, `${origin}/#node=${node.api}${ending}`)

  const missing = 'This screen needs a token. Add &token=TOKEN to the address of this page, and reload it.'
  expect([await statusWith(''), await statusWith('&token=')]).toEqual([missing, missing])
  expect(await statusWith('&token=wrong')).toBe(
    'The node does not know the token in the address of this page. Correct it, and reload the page.',
  )
})
