import { messageOf } from '#crdt/errors'
import type { Environment, Traffic } from '../replica/ports/environment.ts'
import type { DataDirectory } from '../storage/directory.ts'
import type { MonthlyTraffic } from '../storage/months.ts'

/** A power cut loses at most this much of the count. It is rare, to spare flash. */
const SAVE = { everyMs: 300_000, orBytes: 2 ** 20, atMostEveryMs: 5000 }
const LOOK_MS = 1000
/** More than this one are kept, so that a clock which is wrong for a while loses nothing. */
const MONTHS = 12

const FIELDS = ['sentBytes', 'receivedBytes', 'meteredBytes'] as const
type Counts = Record<(typeof FIELDS)[number], number>

/** Adds up the bytes at a node's sockets for each calendar month in UTC, across restarts. */
export class Ledger {
  /** The replica counts into this. */
  readonly metered: Traffic = { sentBytes: 0, receivedBytes: 0 }
  /** The latest used comes last. */
  #months: MonthlyTraffic[]
  #booked: Counts = { sentBytes: 0, receivedBytes: 0, meteredBytes: 0 }
  #unsavedBytes = 0
  #savedAt: number
  #cancel = (): void => {}

  constructor(
    private readonly directory: DataDirectory,
    private readonly sockets: { readonly traffic: Traffic; readonly wastedBytes: number },
    /** Whether the node is, and so pays for calls that come to nothing. */
    private readonly isMetered: boolean,
    private readonly env: Pick<Environment, 'clock' | 'logger'>,
  ) {
    this.#months = directory.readMonths()
    this.#savedAt = env.clock.now()
    this.#look()
  }

  /** The present month, up to now. */
  book(): MonthlyTraffic {
    const month = new Date(this.env.clock.timeMs()).toISOString().slice(0, 7)
    const now = {
      ...this.sockets.traffic,
      meteredBytes:
        this.metered.sentBytes + this.metered.receivedBytes + (this.isMetered ? this.sockets.wastedBytes : 0),
    }
    const entry = {
      month,
      sentBytes: 0,
      receivedBytes: 0,
      meteredBytes: 0,
      ...this.#months.find((each) => each.month === month),
    }
    for (const field of FIELDS) entry[field] += now[field] - this.#booked[field]
    this.#unsavedBytes += now.sentBytes + now.receivedBytes - this.#booked.sentBytes - this.#booked.receivedBytes
    this.#booked = now
    this.#months = [...this.#months.filter((each) => each.month !== month), entry].slice(-MONTHS)
    return entry
  }

  stop(): void {
    this.#cancel()
    this.book()
    this.#save()
  }

  #look(): void {
    this.book()
    const sinceMs = this.env.clock.now() - this.#savedAt
    if (sinceMs >= (this.#unsavedBytes >= SAVE.orBytes ? SAVE.atMostEveryMs : SAVE.everyMs)) this.#save()
    this.#cancel = this.env.clock.after(LOOK_MS, () => this.#look())
  }

  #save(): void {
    if (this.#unsavedBytes === 0) return
    this.#unsavedBytes = 0
    this.#savedAt = this.env.clock.now()
    this.directory.saveMonths(this.#months).catch((error) => {
      this.env.logger.debug({ cause: messageOf(error) }, 'could not save the count of bytes')
    })
  }
}
