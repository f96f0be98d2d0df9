import { round } from '../../statistics.ts'
import { watchSteal } from '../measure.ts'
import { installPeers, MULTI_WRITER, measurePeer } from './peers.ts'

type Loads = Record<'batched' | 'single', { seconds: number; inFlight: number }>

/** Measures each peer, and prints how `ours` compare. */
export async function compareWithPeers(directory: string, ours: Record<string, any>, loads: Loads): Promise<void> {
  installPeers(directory)
  const rows: Record<string, any> = {}
  for (const store of ['redis', ...MULTI_WRITER]) {
    const measure = async (name: string, inFlight?: number) => {
      const result = await measurePeer(directory, store, name, loads.single.seconds, inFlight)
      if (result.failed) console.error(`${store}, ${name}, ${inFlight ?? 1} in flight: ${result.failed}`)
      return result
    }
    // Some do better with one call at a time than with our load, so each gets the better of the two.
    const bestRate = async (name: keyof Loads) => {
      const runs = [await measure(name, loads[name].inFlight), await measure(name, store === 'redis' ? 64 : 1)]
      return Math.max(...runs.map(({ perSecond = 0 }) => perSecond))
    }
    const stolenPercent = watchSteal()
    const [batched, single] = [await bestRate('batched'), await bestRate('single')]
    rows[store] = { batched, single, ...(await measure('latency')), stolenPercent: stolenPercent() }
  }
  console.table(rows)

  const others = MULTI_WRITER.map((store) => rows[store])
  const best = {
    batched: Math.max(...others.map(({ batched }) => batched)),
    single: Math.max(...others.map(({ single }) => single)),
    p50Ms: Math.min(...others.flatMap(({ p50Ms }) => p50Ms ?? [])),
  }
  const ratios = (theirs: typeof best) => ({
    batched: round(ours.batched?.perSecond / theirs.batched, 2),
    single: round(ours.single?.perSecond / theirs.single, 2),
    'p50 over their p50': round(ours.latency?.p50Ms / theirs.p50Ms, 2),
    'p99 over their p50': round(ours.latency?.p99Ms / theirs.p50Ms, 2),
  })
  console.table({ 'Coppice over the best multi-writer peer': ratios(best), 'Coppice over Redis': ratios(rows.redis) })
}
