/** One run of one node, as a writer: 11 random base64url characters. An origin is never resumed. */
export type Origin = string

export const ORIGIN_LENGTH = 11
const ORIGIN = /^[\w-]{11}$/

export function isOrigin(text: string): boolean {
  return ORIGIN.test(text)
}

/** Names one operation. An origin numbers its operations from 1, without holes. */
export interface Dot {
  readonly origin: Origin
  readonly seq: number
}

export function formatDot(dot: Dot): string {
  return `${dot.origin}:${dot.seq}`
}
