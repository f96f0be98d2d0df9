import type { Dot } from '#crdt/dot'
import { Refusal } from '#crdt/errors'
import type { Reader } from '#crdt/read'
import { TOKEN_DOTS } from '#crdt/token'
import { Vector } from '#crdt/vector'
import type { Write } from '#crdt/write'
import type { Recorded } from './checker.ts'
import { SessionHistory } from './history.ts'
import { plain } from './model.ts'
import type { SimNode } from './node.ts'
import type { World } from './world.ts'

/** A client with a session. It does what the API does for a request, and the checker follows what it sees. */
export class Roamer {
  token: readonly Dot[] = []
  history: SessionHistory
  served = 0
  /** Waits for the last attach. */
  waitedMs = 0

  constructor(
    readonly world: World,
    readonly timeoutMs = 2000,
  ) {
    this.history = new SessionHistory(world.checker)
  }

  reset(): void {
    this.token = []
    this.history = new SessionHistory(this.world.checker)
  }

  attach(node: SimNode): Promise<boolean> {
    return this.#request(node, async () => () => {})
  }

  get(node: SimNode, key: string): Promise<boolean> {
    return this.#read(node, key, (reader) => {
      node.replica.checkHeld([key])
      // Such a read is outside the session's promise.
      if (node.sends(key)) return []
      node.checkShown(key, plain(reader.get(key)))
      return [key]
    })
  }

  list(node: SimNode, prefix: string): Promise<boolean> {
    return this.#read(node, prefix, (reader) => {
      const { entries } = reader.list(prefix, undefined, 10_000)
      const keys = this.world.checker.keys.filter((key) => key.startsWith(prefix) && node.holds(key))
      for (const key of keys) node.checkShown(key, plain(entries.find((entry) => entry.key === key)))
      return keys
    })
  }

  /** With the same `attempt`, it is a retry. */
  write(node: SimNode, writes: Write[], attempt?: string): Promise<boolean> {
    return this.#request(node, async () => {
      const { replica } = node
      const keyed = attempt === undefined ? undefined : { id: attempt, requestHash: new Uint8Array(12) }
      const dot = await node.submit(
        writes.map((write) => ({ ...write, attempt })),
        () => replica.write(writes, keyed),
      )
      const token = await replica.sessions.tokenFor(Vector.of(dot.repeated ? [...this.token, dot] : [dot]))
      return () => {
        const operation = this.world.checker.find(dot) as Recorded
        if (!dot.repeated) this.history.checkServed(`${operation}`, operation.past)
        this.history.wrote(operation)
        this.token = token
      }
    })
  }

  #read(node: SimNode, within: string, look: (reader: Reader) => string[]): Promise<boolean> {
    return this.#request(node, async () => {
      const { sessions } = node.replica
      const seen = Vector.of(this.token)
      const applied = [...node.applied]
      const keys = look(sessions.reader(seen, undefined, [within]))
      const token = await sessions.tokenFor(seen)
      return () => {
        for (const key of keys) this.history.read(key, applied)
        this.token = token
      }
    })
  }

  /** Resolves to whether an answer came. Only then does the session learn what `serve` found. */
  #request(node: SimNode, serve: () => Promise<() => void>): Promise<boolean> {
    const { replica, process } = node
    if (!process || process.isFrozen) return Promise.resolve(false)
    return new Promise((resolve, reject) => {
      let late = false
      const cancel = this.world.scheduler.after(this.timeoutMs + 3000, () => {
        late = true
        resolve(false)
      })
      const answer = async () => {
        this.waitedMs = await replica.sessions.attach(this.token, this.timeoutMs)
        replica.checkOpen()
        if (late) return
        this.history.checkServed(node.name, node.applied)
        const carried = this.token
        const learn = await serve()
        if (late) return
        learn()
        // An attach keeps the token as it is, and a node that is full or stopping may have given a long one.
        if (this.token !== carried && this.token.length > TOKEN_DOTS && !node.disk.isFull && !replica.closedBecause) {
          this.world.checker.report('session', 'a token is too long')
        }
        this.served++
        resolve(true)
      }
      answer()
        .catch((error) => (error instanceof Refusal ? resolve(false) : reject(error)))
        .finally(cancel)
    })
  }
}
