import { expect, test } from 'vitest'
import { Ledger } from '#daemon/node/ledger'

test('each month has its own count, which outlasts a restart and a wrong clock', () => {
  let [saved, timeMs] = [[] as unknown[], Date.UTC(2030, 0, 31, 23)]
  const directory: any = {
    readMonths: () => saved,
    saveMonths: async (months: unknown[]) => {
      saved = months
    },
  }
  const env: any = { clock: { now: () => 0, timeMs: () => timeMs, after: () => () => {} } }
  const run = (...steps: Array<[timeMs: number, bytes: number]>) => {
    const traffic = { sentBytes: 0, receivedBytes: 0 }
    const ledger = new Ledger(directory, { traffic, wastedBytes: 0 }, true, env)
    const counts = steps.map(([at, bytes]) => {
      timeMs = at
      traffic.sentBytes += bytes
      ledger.metered.sentBytes += bytes / 2
      const { month, sentBytes, meteredBytes } = ledger.book()
      return `${month} ${sentBytes} ${meteredBytes}`
    })
    ledger.stop()
    return counts
  }
  const february = Date.UTC(2030, 1, 1)
  expect(run([timeMs, 100], [february, 20])).toEqual(['2030-01 100 50', '2030-02 20 10'])
  expect(run([0, 2], [february, 40])).toEqual(['1970-01 2 1', '2030-02 60 30'])
})
