/** The shapes of replies, for the API's description. They are made only when that is asked for. */
import * as z from 'zod/mini'

export function entry(): z.ZodMiniType {
  return z.object({
    key: z.string(),
    type: z.enum(['register', 'counter', 'set', 'map', 'document']),
    value: z.unknown(),
    conflicts: z.optional(z.array(z.unknown())),
    expiresAt: z.optional(z.iso.datetime()),
    encoding: z.optional(z.literal('base64')),
    next: z.optional(z.nullable(z.string())),
    error: z.optional(z.object({ code: z.string(), detail: z.string() })),
  })
}

export function page(): z.ZodMiniType {
  return z.object({ entries: z.array(entry()), next: z.nullable(z.string()) })
}

export function entries(): z.ZodMiniType {
  return z.object({ entries: z.array(z.nullable(entry())) })
}

export function written(): z.ZodMiniType {
  return z.object({ copies: z.int(), code: z.optional(z.literal('copies_pending')) })
}

export function found(): z.ZodMiniType {
  return z.object({ entries: z.array(entry()), next: z.nullable(z.string()), index: z.nullable(z.string()) })
}

export function deleted(): z.ZodMiniType {
  return z.object({ deleted: z.int(), copies: z.int(), code: z.optional(z.literal('copies_pending')) })
}

export function snapshot(): z.ZodMiniType {
  return z.object({ snapshot: z.string(), expiresAt: z.iso.datetime() })
}

export function closed(): z.ZodMiniType {
  return z.object({ closed: z.boolean() })
}

export function index(): z.ZodMiniType {
  return z.object({ name: z.string(), prefix: z.string(), fields: z.array(z.string()), ready: z.boolean() })
}

export function indexes(): z.ZodMiniType {
  return z.object({ indexes: z.array(index()) })
}

export function removed(): z.ZodMiniType {
  return z.object({ removed: z.string() })
}

const grant = { name: z.string(), read: z.array(z.string()), write: z.array(z.string()) }

export function token(): z.ZodMiniType {
  return z.object({ ...grant, token: z.string() })
}

export function tokens(): z.ZodMiniType {
  return z.object({ tokens: z.array(z.object(grant)) })
}
