import { messageOf } from '#crdt/errors'
import { toLasting } from '#overlay/contact'
import type { Face } from '../replica/face.ts'
import type { Environment } from '../replica/ports/environment.ts'
import type { DataDirectory } from '../storage/directory.ts'
import { formatSize } from '../text/units.ts'

const UPKEEP_MS = 500
/** The disk is low under the first size, or under the share while that is under the second. */
const LOW_DISK = { bytes: 64 * 2 ** 20, share: 0.05, atMostBytes: 2 ** 30 }

/** The chores of a data directory: saving the contacts when they change, and warning when room runs low. */
export class Upkeep {
  #savedContacts = ''
  #cancel = (): void => {}

  constructor(
    private readonly directory: DataDirectory,
    private readonly replica: Face,
    private readonly env: Pick<Environment, 'clock' | 'logger'>,
  ) {
    this.#tick()
  }

  /** Call it before the links close, so that the neighbours are among the contacts. */
  stop(): void {
    this.#cancel()
    this.#saveContacts()
  }

  #tick(): void {
    this.#saveContacts()
    this.#checkDisk()
    this.#cancel = this.env.clock.after(UPKEEP_MS, () => this.#tick())
  }

  #checkDisk(): void {
    const { warnings } = this.replica
    const { freeBytes, totalBytes } = this.directory.space()
    const enoughBytes = Math.max(LOW_DISK.bytes, Math.min(LOW_DISK.atMostBytes, totalBytes * LOW_DISK.share))
    const detail = `The disk has ${formatSize(freeBytes)} left. Free some space, or lower --log-max-size.`
    if (freeBytes >= enoughBytes) warnings.clear('low_disk')
    else warnings.raise('low_disk', detail)
  }

  #saveContacts(): void {
    const contacts = this.replica
      .contacts()
      ?.map(toLasting)
      .sort((a, b) => (a.id < b.id ? -1 : 1))
    const text = JSON.stringify(contacts)
    if (!contacts || text === this.#savedContacts) return
    this.#savedContacts = text
    this.directory.saveContacts(contacts).catch((error) => {
      this.env.logger.debug({ cause: messageOf(error) }, 'could not save the contacts')
    })
  }
}
