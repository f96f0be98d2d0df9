import type { Transport, Trust } from './transport.ts'

/** All that differs between Node and a browser. The package's `#platform` import picks one of the two. */
export interface Platform {
  transport(trust: Trust): Transport
  /** Runs `work` once the calls that are being made now have been made. */
  defer(work: () => void): void
  randomId(): string
  toBase64(bytes: Uint8Array): string
  fromBase64(text: string): Uint8Array
}
