import type { GuardDetails, GuardInfo, ReplicaStatus } from '../../replica/face.ts'
import { fetchJson } from './api.ts'
import { byId, html, setText } from './dom.ts'
import { count, digits, moment } from './format.ts'
import { LatestRead } from './latest.ts'
import { showRows } from './rows.ts'
import type { View } from './view.ts'

const FORK_ADVICE =
  'It takes no transactions. The writes of each home stand, so check the data. Then run "coppice guard take BUCKET --force" on the node that is to be its home.'

/** The guarded buckets, and the shares and pending transactions of one of them. */
export class GuardView implements View {
  readonly everyMs = 2000
  readonly #reading = new LatestRead()
  #guards: readonly GuardInfo[] = []
  #chosen: string | undefined

  constructor() {
    byId('guard-rows').addEventListener('click', ({ target }) => {
      if (target instanceof HTMLButtonElement) this.#choose(target.value)
    })
  }

  async refresh({ transactions: { guards, guarded } }: ReplicaStatus): Promise<string[]> {
    this.#guards = guards
    const more = guarded > guards.length ? `"coppice guard show" lists all ${digits(guarded)}.` : ''
    setText(byId('guards-note'), guarded === 0 ? 'No bucket is guarded.' : more)
    this.#choose((guards.find(({ bucket }) => bucket === this.#chosen) ?? guards[0])?.bucket)
    return []
  }

  #choose(bucket: string | undefined): void {
    const isOther = bucket !== this.#chosen
    this.#chosen = bucket
    // First in place, since a button that differs is replaced, and loses the focus.
    for (const button of Array.from(byId('guard-rows').querySelectorAll('button'))) {
      button.ariaPressed = String(button.value === bucket)
    }
    showRows(
      byId('guard-rows'),
      this.#guards.map((guard) => guardRow(guard, guard.bucket === bucket)),
    )
    byId('guard').hidden = bucket === undefined
    if (bucket === undefined || (!isOther && this.#reading.isRunning)) return
    setText(byId('guard-name'), bucket)
    if (isOther) showDetails(undefined, '')
    void this.#reading.run(
      (signal) => fetchJson<GuardDetails>(`v1/guards/${encodeURIComponent(bucket)}`, { signal }),
      (outcome) =>
        outcome instanceof Error ? showDetails(undefined, outcome.message) : showDetails(outcome, forkNote(outcome)),
    )
  }
}

function guardRow({ bucket, home, isHome, forked, strict, pending }: GuardInfo, isChosen: boolean): HTMLElement {
  return html(
    'tr',
    { 'data-key': bucket },
    html('td', {}, html('button', { value: bucket, 'aria-pressed': String(isChosen) }, bucket)),
    nodeCell(home.name, isHome ? 'this node' : ''),
    html('td', {}, forked ? tag('forked', 'bad') : '', strict ? tag('strict', '') : ''),
    html('td', { class: pending > 0 ? 'number warn' : 'number' }, digits(pending)),
  )
}

function showDetails(details: GuardDetails | undefined, problem: string): void {
  const { shares = [], asks = [], pending = 0 } = details ?? {}
  setText(byId('guard-problem'), problem)
  showTable(
    'shares',
    shares.map(({ key, holder, name, own, amount, frozen }) =>
      html(
        'tr',
        { 'data-key': `${key}\n${holder}` },
        html('td', {}, key),
        nodeCell(name, own ? 'this node' : holder),
        html('td', { class: 'number' }, frozen ? tag('frozen', 'bad') : '', digits(amount)),
      ),
    ),
    details && shares.length === 0 ? 'No shares are out.' : '',
  )
  const unlisted = pending > asks.length ? `And ${count(pending - asks.length, 'other')}.` : ''
  showTable(
    'asks',
    asks.map(({ id, from, askedAt }) =>
      html(
        'tr',
        { 'data-key': id },
        html('td', {}, id),
        nodeCell(from, ''),
        html('td', {}, moment(Date.parse(askedAt))),
      ),
    ),
    details && pending === 0 ? 'None waits for the home.' : unlisted,
  )
}

function showTable(id: string, rows: readonly HTMLElement[], note: string): void {
  showRows(byId(id), rows)
  setText(byId(`${id}-note`), note)
}

function forkNote({ home, rivals }: GuardInfo): string {
  const names = [home, ...rivals].map(({ name }) => name).join(' and ')
  return rivals.length > 0 ? `This bucket has had several homes at once: ${names}. ${FORK_ADVICE}` : ''
}

function nodeCell(name: string, remark: string): HTMLElement {
  return html('td', {}, html('bdi', {}, name), html('small', {}, remark))
}

function tag(word: string, tone: string): HTMLElement {
  return html('span', { class: `tag ${tone}` }, word)
}
