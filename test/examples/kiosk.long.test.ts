import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { CHROMIUM, launchBrowser } from '../cluster/browser.ts'
import { ownLoopbackHost, until } from '../cluster/harness.ts'

test.skipIf(!CHROMIUM && !process.env.CI)(
  'examples/kiosk: the page follows the orders that are ready, as text, with a token that cannot write',
  async () => {
    const host = ownLoopbackHost()
    const script = spawn(join(import.meta.dirname, '../../examples/kiosk/run.sh'), {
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
