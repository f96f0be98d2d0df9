import type { Browser } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { CHROMIUM, launchBrowser } from './browser.ts'
import { HOSTILE, phonePage, shows } from './dashboard-page.ts'
import { clusterForTest } from './fixtures.ts'
import { until } from './harness.ts'

describe.skipIf(!CHROMIUM && !process.env.CI)("the dashboard's guards", () => {
  let browser: Browser
  beforeAll(async () => {
    browser = await launchBrowser()
  })
  afterAll(() => browser?.close())

  test('have a tab only while a bucket is guarded', async () => {
    const cluster = clusterForTest()
    const node = await cluster.add()
    const page = await phonePage(browser)
    await page.goto(node.api)
    await shows(page, '#node', node.name)
    expect(await page.isVisible('#guards-tab')).toBe(false)
    await cluster.client([node]).guard('shop')
    await page.click('#guards-tab')
    await shows(page, '#guard-rows', `shop${node.name}this node`)
    await shows(page, '#shares-note', 'No shares are out.')
    await cluster.client([node]).unguard('shop')
    await shows(page, '#guards-note', 'No bucket is guarded.')
    expect([await page.isVisible('#guards-tab'), await page.isVisible('#guard')]).toEqual([false, false])
  })

  test("show forks, and a chosen bucket's shares and pending transactions, all as text", async () => {
    const cluster = clusterForTest()
    const home = await cluster.add('--name', '<b>office')
    const till = await cluster.add()
    const bucket = '<img src=x onerror=alert(1)>?#%'
    const key = `${bucket}/${HOSTILE}`
    const [there, here] = [cluster.client([home]), cluster.client([till])]
    await there.incr(key, 5000)
    await there.guard(bucket, { strict: true })
    await until('the till knows the guard', () => here.guardOf(bucket))
    await here.share(key, 1234)
    await till.stop()
    await there.guard('split', { force: true })
    await home.stop()
    await cluster.client([await till.start()]).guard('split', { force: true })
    await home.start('--join', await till.invite())
    const client = cluster.client([till])
    await until('the fork shows', async () => (await client.guardOf('split'))?.forked)
    await client.submit({ id: HOSTILE, ops: [{ op: 'incr', key }] }, { timeout: 10 })

    const page = await phonePage(browser)
    await page.goto(`${till.api}/#guards`)
    await shows(page, '#guard-problem', 'several homes at once')
    expect(await page.locator('#guard-rows .tag').allTextContents()).toEqual(['forked', 'strict'])
    await page.click('#guard-rows tr:last-child button')
    await shows(page, '#asks', `${HOSTILE}${till.name}`)
    expect(await page.textContent('#shares')).toMatch(/1,234$/)
    expect(await page.textContent('#shares td')).toBe(key)
    expect(await page.textContent('#guard-rows tr:last-child')).toBe(`${bucket}<b>officestrict1`)
    expect(await page.textContent('#guard-rows [aria-pressed=true]:focus')).toBe(bucket)
    expect(await page.locator('main :is(img, script, b)').count()).toBe(0)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390)
  })
})
