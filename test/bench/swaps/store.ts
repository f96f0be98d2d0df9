import type { Client } from '#daemon/client/client'
import { type Cluster, type Node, until } from '../../cluster/harness.ts'
import { value } from '../measure.ts'

export const BUCKET = 'key'

/** The same work in either store. A swap resolves to whether it committed. */
export interface Store {
  readonly name: string
  /** Of its servers. */
  readonly pids: readonly number[]
  put(rows: ReadonlyArray<readonly [string, string]>): Promise<unknown>
  swap(key: string, old: string, next: string): Promise<boolean>
  /** Reads the keys in one request, and writes them in another unless any has changed. */
  readAndSwap(keys: readonly string[]): Promise<boolean>
  /** Waits for the work that the replies did not wait for. */
  settle(): Promise<unknown>
}

let values = 0

/** 100 bytes that no key has had, since Coppice's versions would not tell an old value from its return. */
export function newValue(): string {
  const number = (values++).toString(36)
  return number.padStart(8, '-') + value(values).slice(8)
}

/** The first of the nodes is the home. */
export async function guardedNodes(cluster: Cluster, count: number): Promise<Node[]> {
  const home = await cluster.add()
  await cluster.client([home]).guard(BUCKET)
  const others = count > 1 ? await cluster.grow(count - 1) : []
  for (const node of others) {
    const client = cluster.client([node])
    await until(`${node.name} knows the guard`, () => client.guardOf(BUCKET))
  }
  return [home, ...others]
}

export class CoppiceStore implements Store {
  readonly pids: number[]
  readonly #client: Client

  constructor(
    readonly name: string,
    private readonly cluster: Cluster,
    node: Node,
  ) {
    this.pids = cluster.up.map((each) => each.process!.pid!)
    this.#client = cluster.client([node], { timeout: '30s' })
  }

  put(rows: ReadonlyArray<readonly [string, string]>): Promise<void> {
    return this.#client.transact((transaction) => {
      for (const [key, value] of rows) transaction.put(key, value)
    })
  }

  async swap(key: string, old: string, next: string): Promise<boolean> {
    const { outcome, reason, detail } = await this.#client.submit({
      if: [{ key, equals: old }],
      ops: [{ op: 'put', key, value: next }],
    })
    if (outcome !== 'committed' && reason !== 'condition') throw new Error(detail)
    return outcome === 'committed'
  }

  async readAndSwap(keys: readonly string[]): Promise<boolean> {
    try {
      await this.#client.transact(
        async (transaction) => {
          await transaction.read(keys)
          for (const key of keys) transaction.put(key, newValue())
        },
        { attempts: 1 },
      )
      return true
    } catch (error: any) {
      if (error.problem?.reason === 'condition') return false
      throw error
    }
  }

  async settle(): Promise<void> {
    const headers = { 'Coppice-Session': this.#client.session! }
    for (const node of this.cluster.up) {
      const { status } = await node.http('POST', '/v1/session/attach?timeout=1m', undefined, headers)
      if (status !== 200) throw new Error(`${node.name} did not catch up`)
    }
  }
}
