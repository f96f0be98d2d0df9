import type { Browser, Page } from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { until } from './harness.ts'

export const HOSTILE = '<script>document.title="run"</script><img src=x onerror="document.title=`run`">'

/** A phone's screen. An error in its scripts fails the test. */
export async function phonePage(browser: Browser): Promise<Page> {
  const page = await browser.newPage({ viewport: { width: 390, height: 700 }, locale: 'en-GB', timezoneId: 'UTC' })
  const errors: string[] = []
  page.on('pageerror', (error) => errors.push(error.message))
  onTestFinished(async () => {
    await page.close()
    expect(errors).toEqual([])
  })
  return page
}

export async function shows(page: Page, selector: string, text: string): Promise<void> {
  await until(`${selector} shows ${text}`, async () => (await page.textContent(selector))?.includes(text))
}
