import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { Malformed } from '#overlay/shape'
import { notePassing } from '../system/memory.ts'

/** Log segments, diffs and backups are all runs of records: length, its CRC-32, the content's CRC-32, content. */
const HEADER_BYTES = 12

export function recordBytes(content: Uint8Array): number {
  return HEADER_BYTES + content.length
}

export function toRecord(content: Uint8Array): Buffer {
  notePassing(content.length)
  const record = Buffer.allocUnsafe(recordBytes(content))
  record.writeUInt32BE(content.length, 0)
  record.writeUInt32BE(crc32(record.subarray(0, 4)), 4)
  record.writeUInt32BE(crc32(content), 8)
  record.set(content, HEADER_BYTES)
  return record
}

/** The first record that is not whole. */
export class BadRecord extends Malformed {
  constructor(
    /** Whether it looks like the end of an append that a power cut stopped: cut short, or ending in zeros. */
    readonly torn: boolean,
    offset: number,
  ) {
    super(`the record at byte ${offset} ${torn ? 'is cut short' : 'fails its checksum'}`)
  }
}

/** The records of a file from `offset` on, one in memory at a time. */
export function* readRecords(path: string, offset = 0, onProgress?: (offset: number) => void): Iterable<Buffer> {
  const fd = openSync(path, 'r')
  const read = (at: number, length: number): Buffer => {
    notePassing(length)
    const buffer = Buffer.allocUnsafe(length)
    return buffer.subarray(0, readSync(fd, buffer, 0, length, at))
  }
  try {
    const { size } = fstatSync(fd)
    // A file system may extend a file before it writes the data, which then reads as zeros.
    const zerosFrom = (at: number): boolean => size - at < 2 ** 26 && read(at, size - at).every((byte) => byte === 0)
    for (let at = offset; at < size; ) {
      const header = read(at, HEADER_BYTES)
      if (header.length < HEADER_BYTES) throw new BadRecord(true, at)
      if (crc32(header.subarray(0, 4)) !== header.readUInt32BE(4)) throw new BadRecord(zerosFrom(at + 7), at)
      const end = at + HEADER_BYTES + header.readUInt32BE(0)
      if (end > size) throw new BadRecord(true, at)
      const content = read(at + HEADER_BYTES, end - at - HEADER_BYTES)
      if (crc32(content) !== header.readUInt32BE(8)) throw new BadRecord(zerosFrom(Math.max(at, end - 4)), at)
      at = end
      onProgress?.(at)
      yield content
    }
  } finally {
    closeSync(fd)
  }
}
