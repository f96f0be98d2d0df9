/** Takes in the changes that other Automerge programs have made. */

import { changeId, changeIn, checksumOf } from '#crdt/document'
import { quote, Refusal } from '#crdt/errors'
import type { Rows } from '#crdt/rows'
import { applyChanges, automerge, type Backend } from './automerge.ts'
import { type Change, isSavedDocument, measure, parseChange, stepsOf, sumOf } from './change.ts'
import { type Allowance, checkDocument, checkRoom } from './limits.ts'
import type { OpenDocument } from './open-document.ts'

/** Applies those of `given` that are new, after checking all that Automerge would take badly. */
export function accept(
  rows: Rows,
  key: string,
  { backend, contentBytes }: OpenDocument,
  given: readonly Uint8Array[],
  allowance: Allowance,
): Change[] {
  const stored = (actor: string, seq: number): Uint8Array | undefined =>
    changeIn(rows.get(changeId(key, actor, seq, false)).cell) ??
    (seq === 1 ? changeIn(rows.get(changeId(key, actor, seq, true)).cell) : undefined)
  const fresh = new Map<string, Change>()
  for (const change of given.flatMap((bytes) => changesIn(bytes, allowance))) {
    const place = `${change.actor} ${change.seq}`
    const rival = fresh.get(place)?.bytes ?? stored(change.actor, change.seq)
    if (!rival) fresh.set(place, change)
    else if (checksumOf(rival) !== checksumOf(change.bytes)) {
      throw new Refusal(
        'invalid',
        `Actor ${change.actor} has already made another change number ${change.seq} to ${quote(key)}. Give each copy of a document an actor of its own.`,
      )
    }
  }
  const changes = [...fresh.values()]
  const hashes = new Set(changes.map(({ hash }) => hash))
  for (const { actor, seq, deps } of changes) {
    const missing = deps.find((hash) => !hashes.has(hash) && !backend.getChangeMetaByHash(hash))
    const followsOn = seq === 1 || (deps.length > 0 && (fresh.has(`${actor} ${seq - 1}`) || stored(actor, seq - 1)))
    if (!missing && followsOn) continue
    throw new Refusal(
      'invalid',
      `A change to ${quote(key)} lacks its dependency ${missing ?? `number ${seq - 1} of its actor`}, which this node does not have. Send that too.`,
    )
  }
  const added = sumOf(changes)
  checkRoom(backend, added.ops)
  checkDocument({ contentBytes: contentBytes + added.contentBytes })
  applyChanges(
    backend,
    changes.map(({ bytes }) => bytes),
  )
  checkShapes(backend, changes)
  return changes
}

/** Automerge applies some operations that do not suit their objects, and then cannot load what it saves. */
function checkShapes(backend: Backend, changes: readonly Change[]): void {
  const types = new Map<string, string>()
  for (const change of changes) {
    for (const { action, object, isNamed, inserts } of stepsOf(change)) {
      const type = types.get(object) ?? backend.objInfo(object).type
      types.set(object, type)
      const suits = type === 'map' ? isNamed && !inserts : !isNamed && !(inserts && action === 'del')
      if (!suits || action === 'makeTable') throw new Error(`its "${action}" does not suit a ${type}`)
    }
  }
}

function changesIn(bytes: Uint8Array, allowance: Allowance): Change[] {
  if (isSavedDocument(bytes)) return splitSaved(bytes, allowance).map(parseChange)
  const change = parseChange(bytes)
  allowance.spend(change)
  return [change]
}

/** A whole saved document stands for all of its changes. */
function splitSaved(bytes: Uint8Array, allowance: Allowance): Uint8Array[] {
  const { load, getAllChanges, free } = automerge()
  try {
    // A few hundred bytes can hold more than there is memory to load.
    allowance.spend(measure(bytes))
    const document = load(bytes)
    const changes = getAllChanges(document)
    free(document)
    return changes
  } catch (error) {
    if (error instanceof Refusal) throw error
    throw new Refusal(
      'invalid',
      'That is not a saved Automerge document, or it is damaged. Send what getChanges() or save() gives.',
    )
  }
}
