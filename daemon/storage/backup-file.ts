/** A backup is a first line, a record with the manifest, and a diff: from nothing, or from an earlier backup's vector. */

import { closeSync, openSync, readSync } from 'node:fs'
import * as z from 'zod/mini'
import type { ReadonlyVector } from '#crdt/vector'
import { decode, encode, expect, Malformed, Nicknames } from '#overlay/shape'
import { block } from '../replica/formats/diff-format.ts'
import { Failure } from '../system/failure.ts'
import { type BackupPoint, chainFrom, hashOf } from './backup-point.ts'
import { type Manifest, parseManifest } from './manifest.ts'
import { readRecords, toRecord } from './records.ts'

const KINDS = ['full', 'increment'] as const
export type BackupKind = (typeof KINDS)[number]

const FIRST_LINE: Record<BackupKind, string> = { full: 'coppice backup\n', increment: 'coppice increment\n' }

/** What the record holds beside the manifest's members. */
const extras = z.object({
  rejoins: z.optional(z.string()),
  takenAtMs: z.optional(z.int()),
  chain: z.optional(z.string()),
  depth: z.optional(z.int().check(z.nonnegative())),
  indexes: z.optional(z.array(z.object({ name: z.string(), prefix: z.string(), fields: z.array(z.string()) }))),
})
type Extras = z.infer<typeof extras>

export interface BackupFile {
  readonly path: string
  readonly kind: BackupKind
  readonly manifest: Manifest
  /** By the node's clock. Absent in format 1. */
  readonly takenAtMs: number | undefined
  /** Only their definitions. A restored node builds them again. */
  readonly indexes: NonNullable<Extras['indexes']>
  /** Where its diff starts in the file. */
  readonly offset: number
  /** The vector that it builds on, and the state that it leads to. */
  readonly base: ReadonlyVector
  readonly point: BackupPoint
}

/** All that comes before the diff. */
export function backupHeader(kind: BackupKind, manifest: Manifest, notes: Extras): Buffer {
  return Buffer.concat([
    Buffer.from(FIRST_LINE[kind]),
    toRecord(Buffer.from(JSON.stringify({ ...manifest, ...notes }))),
  ])
}

/** Reads the whole file, and throws `Malformed` unless every checksum holds and the diff has its end. */
export function readBackupFile(path: string): BackupFile {
  const kind = kindAt(path, 0)
  if (!kind) throw new Failure('usage', `${path} is not a backup. Make one with "coppice backup FILE".`)
  let position = 0
  const records = readRecords(path, FIRST_LINE[kind].length, (end) => {
    position = end
  })[Symbol.iterator]()
  const next = (): Buffer => {
    const { done, value } = records.next()
    if (done) throw new Malformed('it is cut short')
    return value
  }
  try {
    const text = next().toString()
    const offset = position
    const manifest = parseManifest(text, path)
    const { data } = extras.safeParse(JSON.parse(text))
    expect(data, 'its rejoins, its time, its chain and its indexes')
    const head = decode(block, next(), new Nicknames())
    expect(head.kind === 'head', 'the head of a diff')
    const { base, scope: buckets, sendOnly, isIncrement = false } = head.want
    expect(isIncrement === (kind === 'increment'), 'the kind of backup that its first line names')
    const end = encode(block, { kind: 'end' })
    while (!next().equals(end));
    if (kindAt(path, position)) throw new Malformed(`another backup is joined to it at byte ${position}`)
    const cluster = hashOf(manifest.clusterKey)
    const state = { cluster, node: manifest.id, buckets, sendOnly, rejoins: data.rejoins, vector: head.vector }
    const point = { ...state, chain: data.chain ?? chainFrom(state), depth: data.depth ?? 0 }
    return { path, kind, manifest, takenAtMs: data.takenAtMs, indexes: data.indexes ?? [], offset, base, point }
  } finally {
    records.return?.()
  }
}

/** Puts `Malformed` into words for the user. Other errors stay as they are. */
export function damagedBackup(error: unknown, path: string, toBe: 'saved' | 'restored'): unknown {
  if (!(error instanceof Malformed)) return error
  const advice = toBe === 'saved' ? 'Take a full backup.' : 'Use another backup, or only the files before this one.'
  return new Failure('usage', `The backup ${path} is damaged: ${error.message}. Nothing was ${toBe}. ${advice}`)
}

function kindAt(path: string, position: number): BackupKind | undefined {
  const start = Buffer.alloc(FIRST_LINE.increment.length)
  const fd = openSync(path, 'r')
  try {
    readSync(fd, start, 0, start.length, position)
  } finally {
    closeSync(fd)
  }
  return KINDS.find((kind) => start.toString('latin1').startsWith(FIRST_LINE[kind]))
}
