import type { ReplicaStatus } from '../../replica/face.ts'
import { BucketList } from './buckets.ts'
import { byId, setText } from './dom.ts'
import { isList, type KeyPage, type Question, readKeyPage } from './key-page.ts'
import { KeyTable } from './key-table.ts'
import { LatestRead } from './latest.ts'
import { Pager } from './pager.ts'
import { QueryBox } from './query-box.ts'
import type { View } from './view.ts'

/**
 * One page of keys. A list is read again and again, since a watch would first send the whole store.
 * A query is read only when the user asks, since it may scan.
 */
export class KeyBrowser implements View {
  readonly everyMs = 1000
  readonly #prefix = byId<HTMLInputElement>('prefix')
  readonly #reading = new LatestRead()
  readonly #table = new KeyTable()
  readonly #pager = new Pager(byId('key-pager'), () => this.#ask())
  readonly #box = new QueryBox(() => this.#startOver())
  readonly #buckets = new BucketList((prefix) => {
    this.#prefix.value = prefix
    this.#startOver()
  })
  #shown = ''

  constructor() {
    this.#prefix.addEventListener('input', () => this.#startOver())
  }

  async refresh(status: ReplicaStatus): Promise<string[]> {
    this.#buckets.refresh(status)
    if (isList(this.#box.query) && !this.#reading.isRunning) await this.#read()
    return []
  }

  #startOver(): void {
    this.#pager.reset()
    this.#buckets.mark(this.#prefix.value)
    this.#ask()
  }

  #ask(): void {
    byId('key-rows').ariaBusy = 'true'
    setText(byId('plan'), isList(this.#box.query) ? '' : 'Searching…')
    for (const id of ['keys-problem', 'keys-note']) setText(byId(id), '')
    void this.#read()
  }

  #read(): Promise<void> {
    const question = { ...this.#box.query, prefix: this.#prefix.value, cursor: this.#pager.cursor }
    return this.#reading.run(
      (signal) => readKeyPage(question, signal),
      (outcome) => this.#show(question, outcome),
    )
  }

  #show(question: Question, outcome: KeyPage | Error): void {
    const failed = outcome instanceof Error
    const { entries, next, index }: KeyPage = failed ? { entries: [], next: null } : outcome
    const asked = JSON.stringify(question)
    this.#table.show(entries, asked === this.#shown)
    this.#shown = asked
    this.#pager.arrive(next)
    byId('key-rows').ariaBusy = 'false'
    setText(byId('keys-problem'), failed ? outcome.message : '')
    setText(byId('plan'), index === undefined ? '' : planNote(index, question.prefix))
    const none = isList(question) ? 'No keys here.' : 'No keys match.'
    setText(byId('keys-note'), failed || entries.length > 0 ? '' : none)
  }
}

function planNote(index: string | null, prefix: string): string {
  const scanned = prefix === '' ? 'its keys' : `the keys under "${prefix}"`
  const how = index === null ? `No index was used: the node scanned ${scanned}` : `The index "${index}" was used`
  return `${how}. Results are as of ${new Date().toLocaleTimeString()}; run again for later writes.`
}
