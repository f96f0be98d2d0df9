import { randomUUID } from 'node:crypto'
import { NodeTransport } from './node-transport.ts'
import type { Platform } from './platform.ts'

export const platform: Platform = {
  transport: (trust) => new NodeTransport(trust),
  defer: (work) => setImmediate(work),
  randomId: () => randomUUID(),
  toBase64: (bytes) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64'),
  fromBase64: (text) => Buffer.from(text, 'base64'),
}
