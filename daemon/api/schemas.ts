import { en } from 'zod/locales'
import * as z from 'zod/mini'
import { quote, Refusal } from '#crdt/errors'
import { checkKey } from '#crdt/key'
import { Json, MAX_VALUE_BYTES, type Value, valueBytes } from '#crdt/value'
import type { PlainWrite } from '#crdt/write'
import { ExactNumber, stringifyJson } from '../text/json.ts'
import { DURATION_HINT, formatSize, parseDuration } from '../text/units.ts'
import { annotated, named, noted, shownAs } from './annotations.ts'

z.config(en())

export const MAX_OPS = 10_000
export const MAX_PAGE = 10_000
/** For a set's member and a map's field. */
const MAX_NAME_BYTES = 16 * 1024

const key = z.string()
const anyJson = z.unknown().check(z.refine((value) => value !== undefined, 'is missing'))
const integer = z.unknown().check(
  z.refine(
    (value) => Number.isSafeInteger(value) || (isNumeric(value) && /^-?\d{1,100}(\.0+)?$/.test(String(value))),
    'must be an integer',
  ),
  z.meta({ type: 'integer' }),
)

function isNumeric(value: unknown): boolean {
  return typeof value === 'number' || value instanceof ExactNumber
}

export const duration = z.pipe(
  z
    .string(`must be ${DURATION_HINT}`)
    .check(z.refine((text) => parseDuration(text) !== undefined, `must be ${DURATION_HINT}`)),
  z.transform((text) => parseDuration(text) ?? 0),
)

noted(named('Duration', duration), 'With a unit, such as 500ms, 30s, 10m, 1h or 7d.')

export const ttl = duration.check(z.refine((ms) => ms > 0, 'must be above zero'))
/** Null asks that the key be absent. */
const ifVersion = z.optional(z.nullable(z.string()))
export const pageSize = z
  .int()
  .check(z.refine((size) => size >= 1 && size <= MAX_PAGE, `must be from 1 to ${MAX_PAGE}`))
annotated(pageSize, { minimum: 1, maximum: MAX_PAGE })
const offset = z.int().check(z.nonnegative())

const amount = z.int('must be a whole number above zero').check(z.positive('must be a whole number above zero'))

/** Those that a batch and a transaction can both hold. */
const commonOps = [
  named(
    'PutOp',
    z.strictObject({
      op: z.literal('put'),
      key,
      value: anyJson,
      ttl: z.optional(ttl),
      expiresAt: z.optional(z.iso.datetime({ offset: true })),
      encoding: z.optional(z.literal('base64')),
      ifVersion,
    }),
  ),
  named('DeleteOp', z.strictObject({ op: z.literal('delete'), key, ifVersion })),
  named('IncrOp', z.strictObject({ op: z.literal('incr'), key, by: z.optional(integer) })),
  named('SetAddOp', z.strictObject({ op: z.literal('set.add'), key, member: z.string() })),
  named('SetRemoveOp', z.strictObject({ op: z.literal('set.remove'), key, member: z.string() })),
  named('MapPutOp', z.strictObject({ op: z.literal('map.put'), key, field: z.string(), value: anyJson })),
  named('MapDeleteOp', z.strictObject({ op: z.literal('map.delete'), key, field: z.string() })),
  named('ShareReturnOp', z.strictObject({ op: z.literal('share.return'), key, amount })),
] as const

export const txOpSchema = z.discriminatedUnion('op', [
  ...commonOps,
  named('ShareOp', z.strictObject({ op: z.literal('share'), key, amount })),
  named(
    'ShareRevokeOp',
    z.strictObject({ op: z.literal('share.revoke'), key, holder: z.string().check(z.maxLength(1024)) }),
  ),
])
named('TransactionOp', txOpSchema)

export const opSchema = z.discriminatedUnion('op', [
  ...commonOps,
  named('TakeOp', z.strictObject({ op: z.literal('take'), key, amount })),
  named(
    'DocPatchOp',
    z.strictObject({ op: z.literal('doc.patch'), key, patch: z.array(shownAs('PatchStep', z.unknown())) }),
  ),
  named(
    'DocSpliceOp',
    z.strictObject({
      op: z.literal('doc.splice'),
      key,
      path: z.string(),
      index: offset,
      delete: z._default(offset, 0),
      insert: z._default(z.string(), ''),
    }),
  ),
  named('DocApplyOp', z.strictObject({ op: z.literal('doc.apply'), key, changes: z.array(z.string()) })),
])
named('Op', opSchema)

/** A whole number in a query string. */
export function count(least: number, most: number) {
  const inRange = (text: string): boolean => /^\d{1,15}$/.test(text) && Number(text) >= least && Number(text) <= most
  const schema = z.pipe(
    z.string().check(z.refine(inRange, `must be a whole number from ${least} to ${most}`)),
    z.transform(Number),
  )
  return annotated(schema, { type: 'integer', minimum: least, maximum: most })
}

/** `?name`, `?name=1` and `?name=true` all switch it on. */
export const flag = z.pipe(
  z.optional(annotated(z.string(), { type: 'boolean' })),
  z.transform((text) => text !== undefined && !/^(false|0|no|off)$/i.test(text)),
)

/** Zod would make an issue of each of a million bad items, which takes more memory than a small node has. */
const FIRST_ISSUE_ONLY = { abortEarly: true, reportInput: false }

/** Returns what `schema` makes of `input`, or refuses it by naming the first place that is wrong. */
export function validate<T>(schema: z.ZodMiniType<T>, input: unknown, what: string): T {
  const result = schema.safeParse(input, FIRST_ISSUE_ONLY)
  if (result.success) return result.data
  const [issue] = result.error.issues
  const path = (issue?.path ?? []).map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('')
  const place = path ? `${path.replace(/^\./, '')} in the ${what}` : `The ${what}`
  if (issue?.code === 'too_big') {
    throw new Refusal('too_large', `${place} has more than ${issue.maximum} items. Split it into several requests.`)
  }
  if (issue?.code === 'invalid_union' && issue.path.at(-1) === 'op') {
    const namesIn = ({ def }: typeof opSchema | typeof txOpSchema): string[] =>
      def.options.map((option) => option.shape.op.def.values[0] ?? '')
    const [plain, decided] = [namesIn(opSchema), namesIn(txOpSchema)]
    const only = (names: string[], others: string[]): string =>
      names.filter((name) => !others.includes(name)).join(', ')
    throw new Refusal(
      'invalid',
      `${place} must be one of ${plain.filter((name) => decided.includes(name)).join(', ')}; in a plain write also ${only(plain, decided)}; in a transaction also ${only(decided, plain)}.`,
    )
  }
  const problem = issue?.code === 'custom' ? ` ${issue.message}` : `: ${issue?.message.slice(0, 200)}`
  throw new Refusal('invalid', `${place}${problem}. Correct it and retry.`)
}

export function toWrite(op: z.infer<typeof opSchema>): PlainWrite {
  checkKey(op.key)
  switch (op.op) {
    case 'put':
      return {
        op: op.op,
        key: op.key,
        value: sized(op.key, op.encoding ? fromBase64(op.key, op.value) : toValue(op.value)),
        ttlMs: op.ttl,
        expiresAtMs: op.expiresAt === undefined ? undefined : Date.parse(op.expiresAt),
      }
    case 'delete':
    case 'doc.patch':
      return op
    case 'doc.splice':
      if (op.insert.isWellFormed()) return op
      throw new Refusal('invalid', `The text to insert in ${quote(op.key)} is not valid Unicode. Correct it.`)
    case 'doc.apply':
      return { ...op, changes: op.changes.map((change) => fromBase64(op.key, change)) }
    case 'incr':
      return { op: op.op, key: op.key, by: BigInt(String(op.by ?? 1).replace(/\.0+$/, '')) }
    case 'take':
    case 'share.return':
      return { ...op, amount: BigInt(op.amount) }
    case 'set.add':
    case 'set.remove':
      checkPart(op.member, 'member')
      return op
    case 'map.put':
      checkPart(op.field, 'field')
      return { ...op, value: sized(op.key, toValue(op.value)) }
    case 'map.delete':
      checkPart(op.field, 'field')
      return op
  }
}

/** A string with half a surrogate pair has no UTF-8 form, but its JSON has. */
export function toValue(parsed: unknown): Value {
  if (parsed instanceof Json || (typeof parsed === 'string' && parsed.isWellFormed())) return parsed
  return new Json(stringifyJson(parsed))
}

export function sized(key: string, value: Value): Value {
  if (valueBytes(value) <= MAX_VALUE_BYTES) return value
  throw new Refusal(
    'too_large',
    `The value for ${quote(key)} is larger than the limit of ${formatSize(MAX_VALUE_BYTES)}. Split it over several keys.`,
  )
}

function fromBase64(key: string, text: unknown): Uint8Array {
  if (typeof text === 'string' && !/[^\w+/-]/.test(text.replace(/={1,2}$/, '')) && text.length % 4 !== 1) {
    return new Uint8Array(Buffer.from(text, 'base64'))
  }
  throw new Refusal('invalid', `The bytes for ${quote(key)} are not in base64. Encode them and retry.`)
}

function checkPart(name: string, what: string): void {
  if (!name.isWellFormed()) throw new Refusal('invalid', `The ${what} ${quote(name)} is not valid Unicode. Correct it.`)
  if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new Refusal(
      'too_large',
      `The ${what} ${quote(name)} is longer than ${formatSize(MAX_NAME_BYTES)}. Shorten it.`,
    )
  }
}

/** For what an operator names, such as an index. */
export function checkName(name: string, what: string): void {
  if (/^\w[\w.-]{0,63}$/.test(name)) return
  throw new Refusal(
    'invalid',
    `${what} cannot be called ${quote(name)}. Use up to 64 of the characters a-z, A-Z, 0-9, "_", "." and "-".`,
  )
}
