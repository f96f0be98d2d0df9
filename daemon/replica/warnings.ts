import type { Environment } from './environment.ts'

export interface Warning {
  readonly code: string
  /** Names the cause and the way out. */
  readonly detail: string
}

/** What an operator should know of. Each is logged when it starts, and shown in `status` while it lasts. */
export class Warnings {
  readonly #raised = new Map<string, { readonly detail: string; readonly until: number }>()

  constructor(private readonly env: Pick<Environment, 'clock' | 'logger'>) {}

  raise(code: string, detail: string, forMs = Number.POSITIVE_INFINITY): void {
    const now = this.env.clock.now()
    if ((this.#raised.get(code)?.until ?? now) <= now) this.env.logger.warn({ code }, detail)
    this.#raised.set(code, { detail, until: now + forMs })
  }

  clear(code: string): void {
    this.#raised.delete(code)
  }

  list(): Warning[] {
    const now = this.env.clock.now()
    return [...this.#raised].filter(([, { until }]) => until > now).map(([code, { detail }]) => ({ code, detail }))
  }
}
