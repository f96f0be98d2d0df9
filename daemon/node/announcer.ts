import { isDeepStrictEqual } from 'node:util'
import { messageOf } from '#crdt/errors'
import type { Discovery } from '../network/discovery.ts'
import type { Reach } from '../network/reach.ts'
import type { Face } from '../replica/face.ts'
import type { Logger } from '../replica/ports/environment.ts'

/** Node has no event for a change of the interfaces, and a look at them is cheap. */
const LOOK_MS = 1000

/** Keeps what a node says of its addresses true, and listens on those that come late. */
export class Announcer {
  #timer: NodeJS.Timeout | undefined
  #stopped = false
  #localApi: string

  constructor(
    private readonly reach: Reach,
    private readonly replica: Face,
    private readonly logger: Logger,
    /** Called when the API has moved for local commands, as it does when it gets its port late. */
    private readonly onLocalApi: () => void,
    private readonly discovery: Discovery | undefined,
  ) {
    this.#localApi = reach.localApi
    this.#look()
  }

  stop(): void {
    this.#stopped = true
    clearTimeout(this.#timer)
    this.discovery?.stop()
  }

  #look(): void {
    if (this.#stopped) return
    try {
      this.#update()
    } catch (error) {
      this.logger.debug({ cause: messageOf(error) }, 'could not follow the addresses')
    }
    // Unlike the clock's timers, this one keeps the process alive, as nothing else does while it listens nowhere.
    this.#timer = setTimeout(() => void this.reach.retry().then(() => this.#look()), LOOK_MS)
  }

  #update(): void {
    const { self, warnings } = this.replica
    const { problems, localApi } = this.reach
    if (problems.length === 0) warnings.clear('not_listening')
    else warnings.raise('not_listening', `${problems.join(' ')} It keeps trying. Check the network and the setting.`)

    const announced = this.reach.announced()
    if (!isDeepStrictEqual(announced, { addresses: self.addresses, api: self.api })) {
      this.logger.info(announced, 'addresses changed')
      this.replica.announce(announced)
    }
    this.discovery?.update({ peer: self.peer, listensAt: this.reach.listensAt, isAlone: this.replica.isAlone })
    if (localApi !== this.#localApi) this.onLocalApi()
    this.#localApi = localApi
  }
}
