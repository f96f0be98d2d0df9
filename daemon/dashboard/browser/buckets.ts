import type { ReplicaStatus } from '../../replica/face.ts'
import { type BucketPage, readBuckets } from './bucket-walk.ts'
import { byId, cut, html, setText } from './dom.ts'
import { LatestRead } from './latest.ts'
import { Pager } from './pager.ts'
import { showRows } from './rows.ts'

/** A page that took many requests is read again that much later. */
const REST_PER_REQUEST_MS = 1000
const SCOPE_CHARS = 200

/** One page of the buckets in which this node has keys. */
export class BucketList {
  readonly #list = byId('buckets')
  readonly #reading = new LatestRead()
  readonly #pager = new Pager(byId('bucket-pager'), () => this.#read())
  #chosen = ''
  #dueAt = 0

  constructor(onChoice: (prefix: string) => void) {
    this.#list.addEventListener('click', ({ target }) => {
      if (target instanceof HTMLButtonElement) onChoice(target.value === this.#chosen ? '' : target.value)
    })
  }

  refresh(status: ReplicaStatus): void {
    setText(byId('held'), scopeNote(status))
    if (!this.#reading.isRunning && performance.now() >= this.#dueAt) this.#read()
  }

  mark(prefix: string): void {
    this.#chosen = prefix
    for (const button of Array.from(this.#list.querySelectorAll('button'))) {
      button.ariaPressed = String(button.value === prefix)
    }
  }

  #read(): void {
    void this.#reading.run(
      (signal) => readBuckets(this.#pager.cursor, signal),
      (outcome) => {
        if (outcome instanceof Error) this.#show({ prefixes: [], next: null, requests: 0 }, outcome.message)
        else this.#show(outcome, outcome.prefixes.length === 0 ? 'No buckets here.' : '')
      },
    )
  }

  #show({ prefixes, next, requests }: BucketPage, note: string): void {
    const item = (prefix: string): HTMLElement => {
      const attributes = { value: prefix, title: prefix, 'aria-pressed': String(prefix === this.#chosen) }
      return html('li', { 'data-key': prefix }, html('button', attributes, prefix))
    }
    showRows(this.#list, prefixes.map(item))
    setText(byId('buckets-note'), note)
    this.#pager.arrive(next)
    byId('bucket-pager').hidden = next === null && this.#pager.cursor === ''
    this.#dueAt = performance.now() + requests * REST_PER_REQUEST_MS
  }
}

function scopeNote({ buckets, sendOnly }: ReplicaStatus): string {
  if (buckets === null) return ''
  const named = (names: readonly string[]): string => cut(names.join(', '), SCOPE_CHARS)
  const held = buckets.length > 0 ? `holds only ${named(buckets)}` : 'receives no bucket'
  const sent = sendOnly.length > 0 ? ` Of ${named(sendOnly)} it shows only its own writes, while it keeps them.` : ''
  return `This node is a cloudlet, and ${held}.${sent}`
}
