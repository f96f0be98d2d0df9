import { html } from './dom.ts'

/** Beyond this many pages the earliest are forgotten, and going back past those leads to the first. */
const MAX_TRAIL = 1000

/** Turns pages both ways. A query's cursor only leads onward, so it keeps the one that led to each page. */
export class Pager {
  readonly #first = html('button', { disabled: '' }, 'First')
  readonly #previous = html('button', { disabled: '' }, 'Previous')
  readonly #next = html('button', { disabled: '' }, 'Next')
  #trail: readonly string[] = []
  #onward: string | null = null

  constructor(place: HTMLElement, onTurn: () => void) {
    const turnTo = (trail: readonly string[]): void => {
      this.#follow(trail)
      onTurn()
    }
    place.append(this.#first, this.#previous, this.#next)
    this.#first.addEventListener('click', () => turnTo([]))
    this.#previous.addEventListener('click', () => turnTo(this.#trail.slice(0, -1)))
    this.#next.addEventListener('click', () => {
      if (this.#onward !== null) turnTo([...this.#trail, this.#onward].slice(-MAX_TRAIL))
    })
  }

  /** What the present page comes after. It is empty on the first. */
  get cursor(): string {
    return this.#trail.at(-1) ?? ''
  }

  reset(): void {
    this.#follow([])
  }

  /** The present page has come, and with it the cursor of the next. */
  arrive(next: string | null): void {
    this.#onward = next
    this.#next.toggleAttribute('disabled', next === null)
  }

  /** Until the page comes, Next does nothing. Disabling it would take the keyboard's focus away. */
  #follow(trail: readonly string[]): void {
    this.#trail = trail
    this.#onward = null
    for (const button of [this.#first, this.#previous]) button.toggleAttribute('disabled', trail.length === 0)
  }
}
