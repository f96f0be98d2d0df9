/** The replies about data. Each export is a component of the API's description, and is loaded only with that. */

import * as z from 'zod/mini'
import { ERROR_STATUS } from '#crdt/errors'
import { noted } from './annotations.ts'
import { Condition } from './request-shapes.ts'

const strings = z.array(z.string())
const snapshot = noted(z.optional(z.string()), 'The snapshot that the request named.')
const next = noted(z.nullable(z.string()), 'Where the next page starts. Null on the last.')
const index = noted(z.nullable(z.string()), 'The index that was used, if any.')
const copies = noted(z.int(), 'How many nodes are known to have the write.')
const pending = { code: z.literal('copies_pending'), copies, detail: z.string() }

export const ErrorCode = z.enum(Object.keys(ERROR_STATUS))

const ofVerdicts = {
  id: z.string(),
  bucket: noted(z.string(), 'Where to ask for the verdict.'),
  outcome: z.enum(['committed', 'aborted', 'expired', 'pending']),
}

export const Problem = noted(
  z.object({
    type: z.string(),
    title: z.string(),
    status: z.int(),
    code: ErrorCode,
    detail: noted(z.string(), 'The cause, and the way out.'),
    holders: noted(z.optional(strings), 'With not_held: the API URLs of nodes that hold the bucket.'),
    missing: noted(
      z.optional(z.array(z.object({ origin: z.string(), needs: z.int(), has: z.int() }))),
      'With session_behind: what this node lacks.',
    ),
    key: noted(z.optional(z.string()), 'With precondition_failed: the key that has another version.'),
    condition: noted(z.optional(z.int()), 'With changed: the place in "if" of the condition that does not hold.'),
    cluster: noted(z.optional(z.string()), "With a session from another cluster: this cluster's tag."),
    deleted: noted(z.optional(z.int()), 'From the delete of a prefix: how many keys had been deleted by then.'),
    ...z.partial(z.object(ofVerdicts)).shape,
    reason: noted(z.optional(z.string()), 'With aborted: why, in one word, such as condition or insufficient.'),
    at: noted(z.optional(z.string()), 'With aborted: the place in the transaction, such as if[0].'),
    copies: z.optional(z.int()),
    share: noted(z.optional(z.int()), 'With no_share: what this node can take.'),
    snapshot,
  }),
  'An RFC 9457 problem. Programs test its code.',
)

const ofEveryEntry = {
  key: z.string(),
  conflicts: noted(z.optional(z.array(z.unknown())), 'The concurrent values that lost.'),
  expiresAt: z.optional(z.iso.datetime()),
  version: noted(z.optional(z.string()), 'With ?versions.'),
  writtenAt: noted(z.optional(z.iso.datetime()), 'With ?versions.'),
  snapshot,
}
const ofCollections = {
  next: noted(z.optional(z.nullable(z.string())), 'On a page of members or fields: the "after" of the next one.'),
  delta: noted(z.optional(z.literal(true)), 'In a watch with ?deltas: the value holds only what was added or changed.'),
  removed: noted(z.optional(strings), 'In a delta: the members or fields that are gone.'),
}

export const RegisterEntry = z.object({
  type: z.literal('register'),
  value: z.unknown(),
  encoding: noted(z.optional(z.literal('base64')), 'The value is bytes.'),
  ...ofEveryEntry,
})
export const CounterEntry = z.object({
  type: z.literal('counter'),
  value: noted(z.int(), 'Exact, and so it may be too large for a double.'),
  ...ofEveryEntry,
})
export const SetEntry = z.object({ type: z.literal('set'), value: strings, ...ofEveryEntry, ...ofCollections })
export const MapEntry = z.object({
  type: z.literal('map'),
  value: z.record(z.string(), z.unknown()),
  ...ofEveryEntry,
  ...ofCollections,
})
export const DocumentEntry = z.object({
  type: z.literal('document'),
  value: z.unknown(),
  error: noted(z.optional(z.object({ code: ErrorCode, detail: z.string() })), 'Why the value is null.'),
  ...ofEveryEntry,
})
export const Entry = z.discriminatedUnion('type', [RegisterEntry, CounterEntry, SetEntry, MapEntry, DocumentEntry])

export const Entries = z.object({
  entries: noted(z.array(z.nullable(Entry)), 'In the order of the keys. An absent one is null.'),
  if: noted(z.optional(z.array(Condition)), 'The conditions of the request, which all held.'),
  snapshot,
})

export const Page = z.object({
  entries: z.array(Entry),
  next,
  version: noted(z.optional(z.string()), 'Of the whole prefix: with ?versions, if this page holds all of it.'),
  snapshot,
})
export const KeyPage = z.object({
  entries: z.array(z.object({ key: z.string(), type: z.enum(['register', 'counter', 'set', 'map', 'document']) })),
  next,
  snapshot,
})
export const Count = z.object({ count: z.int(), snapshot })
export const Listing = noted(
  z.union([Page, KeyPage, Count]),
  'A Page, or with ?keys a KeyPage, or with ?count a Count.',
)

export const QueryPage = z.object({ entries: z.array(Entry), next, index, snapshot })
export const QueryCount = z.object({ count: z.int(), index, snapshot })
export const QueryResult = noted(z.union([QueryPage, QueryCount]), 'A QueryPage, or with "count" a QueryCount.')

export const Change = noted(
  z.object({ entries: z.array(Entry), deleted: strings }),
  'The data of a "change" event, to be applied as one step.',
)

export const Written = z.object({ copies })
export const WritePending = z.object(pending)
export const Deleted = z.object({ deleted: z.int(), copies })
export const DeletePending = z.object({ deleted: z.int(), ...pending })

export const Verdict = z.object({
  ...ofVerdicts,
  copies: noted(z.optional(z.int()), 'With ?copies: how many nodes have the verdict, or else the pending transaction.'),
  code: z.optional(z.literal('copies_pending')),
  detail: z.optional(z.string()),
})

export const Verdicts = z.object({
  verdicts: noted(
    z.array(
      z.union([
        z.object({
          ...ofVerdicts,
          reason: z.optional(z.string()),
          at: z.optional(z.string()),
          detail: z.optional(z.string()),
        }),
        z.object({ id: z.string(), code: ErrorCode, detail: z.string() }),
      ]),
    ),
    'In the order of the transactions. One that was refused has a code in place of an outcome.',
  ),
})

export const Attached = z.object({ waitedMs: z.int() })
export const Snapshot = z.object({ snapshot: z.string(), expiresAt: z.iso.datetime() })
export const Closed = z.object({ closed: noted(z.boolean(), 'False if it was not open.') })
