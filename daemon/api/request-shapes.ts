/**
 * The parts of requests that their readers check by hand, since zod would lose the place of a fault among the
 * alternatives. Each export is a component of the API's description, and is loaded only with that.
 */

import * as z from 'zod/mini'
import { noted } from './annotations.ts'

const bound = z.optional(z.union([z.number(), z.string()]))
const [key, path] = [z.string(), z.string()]

export const Operators = noted(
  z.strictObject({
    gt: bound,
    gte: bound,
    lt: bound,
    lte: bound,
    in: z.optional(z.array(z.unknown())),
    exists: z.optional(z.boolean()),
  }),
  'One or more tests, which must all hold. To match a whole object, put it in "in".',
)

export const Where = noted(
  z.record(z.string(), z.union([z.string(), z.number(), z.boolean(), z.null(), z.array(z.unknown()), Operators])),
  'For each JSON Pointer, such as "/status", the value that must be there, or tests of it.',
)

export const Condition = z.union([
  z.strictObject({ key, version: z.string() }),
  z.strictObject({ key, absent: z.literal(true) }),
  z.strictObject({ key, equals: z.unknown() }),
  z.strictObject({ key, atLeast: z.number() }),
  z.strictObject({ prefix: z.string(), version: z.string() }),
])

export const PatchStep = noted(
  z.union([
    z.object({ op: z.enum(['add', 'replace', 'test']), path, value: z.unknown() }),
    z.object({ op: z.literal('remove'), path }),
    z.object({ op: z.enum(['move', 'copy']), from: z.string(), path }),
  ]),
  'A step of a JSON Patch (RFC 6902).',
)
