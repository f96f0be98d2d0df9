import { byId } from './dom.ts'

export interface Query {
  /** JSON as it was typed, so that long numbers keep their digits. Like `orderBy`, it may be empty. */
  readonly where: string
  readonly orderBy: string
  readonly reverse: boolean
}

/** The form for a query. What is typed in it counts once it is run. */
export class QueryBox {
  readonly #where = byId<HTMLInputElement>('where')
  readonly #orderBy = byId<HTMLInputElement>('order-by')
  readonly #reverse = byId<HTMLInputElement>('reverse')
  #query: Query = { where: '', orderBy: '', reverse: false }

  constructor(onRun: () => void) {
    const form = byId<HTMLFormElement>('query')
    const run = (): void => {
      const [where, orderBy] = [this.#where.value.trim(), this.#orderBy.value.trim()]
      this.#query = { where, orderBy, reverse: this.#reverse.checked }
      onRun()
    }
    form.addEventListener('submit', (event) => {
      event.preventDefault()
      run()
    })
    this.#reverse.addEventListener('change', run)
    byId('clear').addEventListener('click', () => {
      form.reset()
      run()
    })
  }

  get query(): Query {
    return this.#query
  }
}
