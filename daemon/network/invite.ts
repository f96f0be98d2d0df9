import { crc32 } from 'node:zlib'
import { joinAddresses, splitAddresses } from '#overlay/contact'
import { bytes, decode, encode, list, Malformed, optional, shortText, struct, where } from '#overlay/shape'
import { Failure } from '../system/failure.ts'
import { parseEndpoint } from './address.ts'

const VERSION = 1
const PREFIX = `coppice${VERSION}-`
const CHECKSUM_BYTES = 4

export interface Invite {
  /** In hex. */
  readonly clusterKey: string
  readonly addresses: readonly string[]
}

const addresses = list(
  where(shortText, 'an address', (text) => parseEndpoint(text) !== undefined),
  16,
)
const content = struct({
  key: where(bytes, 'a key of 32 bytes', (key) => key.length === 32),
  addresses,
  urls: optional(addresses),
})

/** One word that is safe in a shell, with a checksum, since invites get copied by hand. */
export function formatInvite({ clusterKey, addresses }: Invite): string {
  const body = encode(content, { key: Buffer.from(clusterKey, 'hex'), ...splitAddresses(addresses) })
  const checksum = Buffer.alloc(CHECKSUM_BYTES)
  checksum.writeUInt32BE(crc32(body))
  return PREFIX + Buffer.concat([checksum, body]).toString('base64url')
}

/** Its errors never quote the invite, which is a secret. */
export function parseInvite(text: string): Invite {
  const again = 'Run "coppice invite" on a node of the cluster, and copy the whole line.'
  // A mail or a narrow terminal may have broken the line.
  const word = text.replace(/\s/g, '')
  if (Number(/^coppice(\d+)-/.exec(word)?.[1]) > VERSION) {
    throw new Failure('usage', 'That invite is from a newer Coppice. Upgrade this one.')
  }
  if (word === '' || !PREFIX.startsWith(word.slice(0, PREFIX.length))) {
    throw new Failure('usage', `That is not an invite: one starts with "${PREFIX}". ${again}`)
  }

  const whole = Buffer.from(word.slice(PREFIX.length), 'base64url')
  const body = whole.subarray(CHECKSUM_BYTES)
  try {
    if (body.length > 0 && whole.readUInt32BE(0) === crc32(body)) {
      const { key, ...places } = decode(content, body)
      return { clusterKey: Buffer.from(key).toString('hex'), addresses: joinAddresses(places) }
    }
  } catch (error) {
    if (!(error instanceof Malformed)) throw error
  }
  throw new Failure('usage', `That invite is cut short or mistyped. ${again}`)
}
