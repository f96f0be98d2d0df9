import { CoppiceError } from './errors.ts'
import { FetchTransport } from './fetch-transport.ts'
import type { Platform } from './platform.ts'

/** Few enough to be the arguments of one call. */
const SLICE_BYTES = 8192

export const platform: Platform = {
  transport({ ca }) {
    if (ca === undefined) return new FetchTransport()
    throw new CoppiceError('invalid', 'A page cannot choose whom to trust. Leave "ca" out, and add it to the browser.')
  },
  // A tab in the background runs its timers as seldom as once a minute.
  defer: (work) => queueMicrotask(work),
  // Unlike `randomUUID`, this exists on a page that came over plain HTTP.
  randomId: () => platform.toBase64(crypto.getRandomValues(new Uint8Array(18))),
  toBase64(bytes) {
    let binary = ''
    for (let at = 0; at < bytes.length; at += SLICE_BYTES) {
      binary += String.fromCharCode(...bytes.subarray(at, at + SLICE_BYTES))
    }
    return btoa(binary)
  },
  fromBase64(text) {
    const binary = atob(text)
    return new Uint8Array(binary.length).map((_, at) => binary.charCodeAt(at))
  },
}
