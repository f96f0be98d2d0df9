import { expect, onTestFinished, test } from 'vitest'
import { CHROMIUM, launchBrowser } from './browser.ts'
import { clusterForTest } from './fixtures.ts'
import { until } from './harness.ts'

const HOSTILE = '<script>document.title="run"</script><img src=x onerror="document.title=`run`">'

test.skipIf(!CHROMIUM && !process.env.CI)(
  'the dashboard shows the live cluster and its keys, as text, with nothing from outside',
  async () => {
    const cluster = clusterForTest()
    const open = await cluster.add('--name', '<script>')
    const [guarded, cloudlet] = await Promise.all([
      cluster.create(['--api-token', 'secret']).start('--join', await open.invite()),
      cluster.create(['--buckets', 'shop', '--region', '<b>']).start('--join', await open.invite()),
    ])
    await open.put(`<script>${HOSTILE}`, HOSTILE)
    const browser = await launchBrowser()
    onTestFinished(() => browser.close())
    const page = await browser.newPage({ viewport: { width: 390, height: 700 } })
    const [origins, errors] = [new Set<string>(), [] as string[]]
    page
      .on('request', (request) => origins.add(new URL(request.url()).origin))
      .on('pageerror', (error) => errors.push(error.message))
    const shows = (selector: string, text: string) =>
      until(`${selector} shows ${text}`, async () => (await page.textContent(selector))?.includes(text))

    expect((await page.goto(guarded.api))!.status()).toBe(401)
    await page.fill('#sign-in input', 'secret')
    await page.click('#sign-in button')
    await shows('#keys', HOSTILE)
    await shows('#nodes', 'cloudlet (shop)')
    await shows('#graph', '<script>')
    await until('the tree is drawn', async () => (await page.locator('#graph .eager').count()) === 2)
    expect(await page.locator('body script, body img, body b').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)

    await page.fill('#prefix', 'shop/')
    await shows('#keys-note', 'No keys')
    await cloudlet.http('POST', '/v1/write', '{"ops":[{"op":"incr","key":"shop/n","by":9007199254740993}]}')
    await shows('#keys', '9007199254740993')
    await cloudlet.stop('SIGKILL')
    await shows('#events', `${cloudlet.name} was lost`)
    expect([await page.title(), [...origins], errors]).toEqual([`${guarded.name} · Coppice`, [guarded.api], []])
  },
)
