import { messageOf } from '#crdt/errors'
import { toLasting } from '#overlay/contact'
import type { Face } from '../replica/face.ts'
import type { Environment } from '../replica/ports/environment.ts'
import type { DataDirectory } from '../storage/directory.ts'
import { formatSize } from '../text/units.ts'

const UPKEEP_MS = 500
/** The list of devices is saved less often the longer it is. Unchanged, it is saved for when they were last seen. */
const DEVICES_MS = { least: 2000, each: 20, most: 600_000 }
/** The disk is low under the first size, or under the share while that is under the second. */
const LOW_DISK = { bytes: 64 * 2 ** 20, share: 0.05, atMostBytes: 2 ** 30 }

/** The chores of a data directory: saving the contacts and the devices when they change, and warning when room runs low. */
export class Upkeep {
  #savedContacts = ''
  #savedDevices = { version: 0, count: 0, at: Number.NEGATIVE_INFINITY }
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
    this.#saveDevices()
  }

  #tick(): void {
    this.#saveContacts()
    const { version, count, at } = this.#savedDevices
    const waitMs =
      version === this.replica.devices.register.version ? DEVICES_MS.most : DEVICES_MS.least + DEVICES_MS.each * count
    if (this.env.clock.now() - at >= waitMs) this.#saveDevices()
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

  #saveDevices(): void {
    const { self, devices } = this.replica
    const sightings = self.scope && !self.gateway ? [] : devices.saved()
    if (sightings.length === 0) return
    this.#savedDevices = { version: devices.register.version, count: sightings.length, at: this.env.clock.now() }
    this.directory.saveSightings(sightings).catch((error) => {
      this.env.logger.debug({ cause: messageOf(error) }, 'could not save the list of devices')
    })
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
