import type { Device, DeviceList, ReplicaStatus } from '../../replica/face.ts'
import { fetchJson } from './api.ts'
import { deviceRow, warningTag } from './device-row.ts'
import { byId, html, setText } from './dom.ts'
import { ALL, FILTERS, type Filter, matching } from './filters.ts'
import { digits, moment } from './format.ts'
import { shortIds } from './namesakes.ts'
import { type Order, sorted } from './order.ts'
import { showRows } from './rows.ts'
import type { View } from './view.ts'
import { warningMeaning } from './warnings.ts'

const PAGE_SIZE = 50
/** The list of a large fleet is megabytes long. */
const TIMEOUT_MS = 30_000

/** The fleet's health. The counts are of all devices, and only one page of those is in the document. */
export class FleetView implements View {
  readonly everyMs = 5000
  readonly #search = byId<HTMLInputElement>('search')
  readonly #order = byId<HTMLSelectElement>('order')
  readonly #tiles = FILTERS.map((filter) => {
    const number = html('strong', {})
    return { filter, number, button: html('button', {}, number, filter.label) }
  })
  #devices: readonly Device[] = []
  #shortIds: ReadonlyMap<string, string> = new Map()
  #readAt: number | undefined
  #filter: Filter = ALL
  #page = 0

  constructor() {
    const turnTo = (page: number): void => {
      this.#page = page
      this.#draw()
      // The controls stay in sight far down the table, and a new page is read from its top.
      byId('filter-note').scrollIntoView({ block: 'nearest' })
    }
    for (const { filter, button } of this.#tiles) {
      byId('counts').append(button)
      button.addEventListener('click', () => {
        this.#filter = filter === this.#filter ? ALL : filter
        turnTo(0)
      })
    }
    this.#search.addEventListener('input', () => turnTo(0))
    this.#order.addEventListener('change', () => {
      this.#devices = sorted(this.#devices, this.#order.value as Order)
      turnTo(0)
    })
    byId('earlier').addEventListener('click', () => turnTo(this.#page - 1))
    byId('later').addEventListener('click', () => turnTo(this.#page + 1))
  }

  async refresh({ buckets }: ReplicaStatus): Promise<string[]> {
    const { devices, complete } = await fetchJson<DeviceList>('v1/devices', { timeoutMs: TIMEOUT_MS }).catch(
      (error: Error) => {
        const shown = this.#readAt === undefined ? '' : ` The list below is from ${moment(this.#readAt)}.`
        throw new Error(`The list of devices could not be read. ${error.message}${shown}`)
      },
    )
    this.#devices = sorted(devices, this.#order.value as Order)
    this.#shortIds = shortIds(devices)
    this.#readAt = Date.now()
    byId('fleet-list').hidden = false
    byId('partial').hidden = buckets === null
    for (const { filter, number } of this.#tiles) {
      const admitted = devices.filter(filter.admits).length
      setText(number, digits(admitted))
      number.className = admitted > 0 ? filter.tone : 'none'
    }
    this.#draw()
    return complete ? [] : ['Some full nodes did not answer in time, so devices may be missing or out of date.']
  }

  #draw(): void {
    const found = this.#devices.filter(this.#filter.admits).filter(matching(this.#search.value))
    const lastPage = Math.max(0, Math.ceil(found.length / PAGE_SIZE) - 1)
    this.#page = Math.min(this.#page, lastPage)
    const start = this.#page * PAGE_SIZE
    const shown = found.slice(start, start + PAGE_SIZE)

    for (const { filter, button } of this.#tiles) button.setAttribute('aria-pressed', String(filter === this.#filter))
    setText(byId('filter-note'), this.#filter.meaning)
    showRows(
      byId('devices'),
      shown.map((device) => deviceRow(device, Date.now(), this.#shortIds.get(device.id))),
    )
    const range = `${digits(start + 1)}–${digits(start + shown.length)} of ${digits(found.length)}`
    setText(byId('range'), found.length > 0 ? range : '')
    byId<HTMLButtonElement>('earlier').disabled = this.#page === 0
    byId<HTMLButtonElement>('later').disabled = this.#page === lastPage
    setText(byId('devices-note'), found.length > 0 ? '' : this.#whyEmpty)
    explainWarnings(shown)
  }

  get #whyEmpty(): string {
    const among = this.#filter === ALL ? '' : ` under "${this.#filter.label}"`
    return this.#search.value.trim() === '' ? `No devices${among}.` : `No device${among} matches the search.`
  }
}

/** A tooltip is out of reach on a touch screen. */
function explainWarnings(devices: readonly Device[]): void {
  const codes = [...new Set(devices.flatMap(({ warnings }) => warnings))].sort()
  byId('explained').hidden = codes.length === 0
  showRows(
    byId('meanings'),
    codes.map((code) =>
      html('div', { 'data-key': code }, html('dt', {}, warningTag(code)), html('dd', {}, warningMeaning(code))),
    ),
  )
}
