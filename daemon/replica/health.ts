import { MAX_SKEW_MS } from '#overlay/liveness'
import type { Neighbourhood } from './neighbourhood.ts'
import type { Warnings } from './warnings.ts'

const ISOLATED_MS = 2000

/** Warns of what is wrong between a node and its neighbours. */
export class Health {
  #accompaniedAt: number | undefined

  constructor(
    private readonly neighbourhood: Neighbourhood,
    private readonly warnings: Warnings,
  ) {}

  check(hasPeers: boolean, now: number): void {
    const { links, lastFailure } = this.neighbourhood
    if (links.size > 0 || !hasPeers || this.#accompaniedAt === undefined) this.#accompaniedAt = now
    if (now - this.#accompaniedAt > ISOLATED_MS) {
      const cause = lastFailure ? ` The last dial failed: ${lastFailure}.` : ''
      this.warnings.raise('isolated', `This node reaches no peer. It keeps its writes, and keeps trying.${cause}`)
    } else {
      this.warnings.clear('isolated')
    }

    // One neighbour that disagrees may be the one that is wrong.
    const skews = [...links.values()].flatMap(({ liveness }) => liveness.clockSkewMs ?? [])
    const wrong = skews.filter((skewMs) => Math.abs(skewMs) > MAX_SKEW_MS)
    if (wrong.length === 0 || 2 * wrong.length < skews.length) {
      this.warnings.clear('clock_skew')
    } else {
      const [skewMs = 0] = wrong
      this.warnings.raise(
        'clock_skew',
        `This node's clock is ${Math.round(Math.abs(skewMs) / 1000)} s ${skewMs > 0 ? 'behind' : 'ahead of'} that of ` +
          `${wrong.length} of its ${skews.length} neighbours. No data is at risk, but keys expire early or late. Set the clocks.`,
      )
    }
  }
}
