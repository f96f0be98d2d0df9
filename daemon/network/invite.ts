import { crc32 } from 'node:zlib'
import { bytes, decode, encode, list, Malformed, shortText, struct, where } from '#overlay/shape'
import { Failure } from '../failure.ts'
import { parseAddress } from './address.ts'

const VERSION = 1
const INVITE = /^coppice(\d+)-([\w-]{8,8192})$/

export interface Invite {
  /** In hex. */
  readonly clusterKey: string
  readonly addresses: readonly string[]
}

const content = struct({
  key: where(bytes, 'a key of 32 bytes', (key) => key.length === 32),
  addresses: list(
    where(shortText, 'an address', (text) => parseAddress(text) !== undefined),
    16,
  ),
})

/** One word that is safe in a shell, with a checksum, since invites get copied by hand. */
export function formatInvite({ clusterKey, addresses }: Invite): string {
  const body = encode(content, { key: Buffer.from(clusterKey, 'hex'), addresses })
  const checksum = Buffer.alloc(4)
  checksum.writeUInt32BE(crc32(body))
  return `coppice${VERSION}-${Buffer.concat([checksum, body]).toString('base64url')}`
}

/** Its errors never quote the invite, which is a secret. */
export function parseInvite(text: string): Invite {
  const again = 'Run "coppice invite" on a node of the cluster, and copy the whole line.'
  const [, version, encoded] = INVITE.exec(text.trim()) ?? []
  if (encoded === undefined) {
    throw new Failure('usage', `That is not an invite: one starts with "coppice${VERSION}-". ${again}`)
  }
  if (Number(version) > VERSION) throw new Failure('usage', 'That invite is from a newer Coppice. Upgrade this one.')

  const whole = Buffer.from(encoded, 'base64url')
  try {
    if (whole.readUInt32BE(0) === crc32(whole.subarray(4))) {
      const { key, addresses } = decode(content, whole.subarray(4))
      return { clusterKey: Buffer.from(key).toString('hex'), addresses }
    }
  } catch (error) {
    if (!(error instanceof Malformed)) throw error
  }
  throw new Failure('usage', `That invite is cut short or mistyped. ${again}`)
}
