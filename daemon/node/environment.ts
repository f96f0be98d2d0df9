import { randomBytes } from 'node:crypto'
import { pino } from 'pino'
import { ORIGIN_LENGTH } from '#crdt/dot'
import type { Clock, Logger } from '../replica/ports/environment.ts'
import type { Config } from './config.ts'

const MAX_UNREAD_LOG_BYTES = 2 ** 20

/** The real clock. Stopping it cancels all that a replica has scheduled. */
export class SystemClock implements Clock {
  #stopped = false

  now(): number {
    return performance.now()
  }

  timeMs(): number {
    return Date.now()
  }

  after(delayMs: number, action: () => void): () => void {
    const timer = setTimeout(() => this.#stopped || action(), Math.min(delayMs, 2 ** 31 - 1)).unref()
    return () => clearTimeout(timer)
  }

  soon(action: () => void): void {
    setImmediate(() => this.#stopped || action())
  }

  stop(): void {
    this.#stopped = true
  }
}

export function newId(): string {
  return randomBytes(9).toString('base64url').slice(0, ORIGIN_LENGTH)
}

/**
 * JSON lines on stderr. A reader that is slow, gone or out of disk loses lines, and never stops the node. pino's own
 * destination would not do: at exit it retries a write for ever.
 */
export function createLogger(level: Config['logLevel']): Logger {
  const { stderr } = process
  stderr.on('error', () => {})
  const stream = { write: (line: string) => stderr.writableLength < MAX_UNREAD_LOG_BYTES && stderr.write(line) }
  return pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    stream,
  )
}
