/** What the API's description says of a schema beside its type. None of this costs a request anything. */

import * as z from 'zod/mini'

export function annotated<S extends z.ZodMiniType>(schema: S, more: Record<string, unknown>): S {
  z.globalRegistry.add(schema, { ...z.globalRegistry.get(schema), ...more })
  return schema
}

/** Makes it a component, after which a generated client names its type. */
export function named<S extends z.ZodMiniType>(id: string, schema: S): S {
  return annotated(schema, { id })
}

export function noted<S extends z.ZodMiniType>(schema: S, description: string): S {
  return annotated(schema, { description })
}

/** For a schema that lets more through than its reader does. `name` is an export of request-shapes.ts. */
export function shownAs<S extends z.ZodMiniType>(name: string, schema: S): S {
  return annotated(schema, refTo(name))
}

export function refTo(name: string): { $ref: string } {
  return { $ref: `#/components/schemas/${name}` }
}
