import * as z from 'zod/mini'
import { named, refTo } from './annotations.ts'
import * as nodeReplies from './node-replies.ts'
import * as replies from './replies.ts'
import * as requestShapes from './request-shapes.ts'

export type JsonSchema = z.core.JSONSchema.JSONSchema

const SHAPES = Object.entries({ ...replies, ...nodeReplies, ...requestShapes }).map(([id, shape]) => named(id, shape))

/** Turns zod's schemas into those of OpenAPI, and gathers the named ones. */
export class Components {
  readonly #schemas = new Map<string, JsonSchema>()

  constructor() {
    this.describe(z.union(SHAPES))
  }

  get schemas(): Record<string, JsonSchema> {
    return Object.fromEntries([...this.#schemas].sort(([a], [b]) => (a < b ? -1 : 1)))
  }

  /** An object stays open unless it is strict, since a later release may add members to a reply. */
  describe(schema: z.ZodMiniType): JsonSchema {
    const text = JSON.stringify(z.toJSONSchema(schema, { io: 'input', override: adapt }))
    const { $schema: _, $defs = {}, ...described }: JsonSchema = JSON.parse(text.replaceAll('#/$defs/', refTo('').$ref))
    for (const [name, { id: _, ...part }] of Object.entries($defs)) this.#schemas.set(name, part)
    return described
  }

  add(name: string, schema: z.ZodMiniType): JsonSchema {
    this.#schemas.set(name, this.describe(schema))
    return refTo(name)
  }
}

function adapt({ zodSchema, jsonSchema }: { zodSchema: z.core.$ZodType; jsonSchema: JsonSchema }): void {
  if (z.globalRegistry.get(zodSchema)?.$ref) {
    for (const word of Object.keys(jsonSchema)) if (word !== '$ref') delete jsonSchema[word]
  }
  if (jsonSchema.minimum === Number.MIN_SAFE_INTEGER) delete jsonSchema.minimum
  if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum
  if (jsonSchema.format === 'date-time') delete jsonSchema.pattern
  // Generators take a member with a default for one that is always there, and would make callers send it.
  if (jsonSchema.default !== undefined) {
    jsonSchema.description = `${JSON.stringify(jsonSchema.default)} if it is left out.`
    delete jsonSchema.default
  }
  if (zodSchema instanceof z.ZodMiniDiscriminatedUnion) jsonSchema.discriminator = discriminatorOf(zodSchema)
}

function discriminatorOf({ _zod: { def } }: z.core.$ZodDiscriminatedUnion): object {
  const mapping = def.options.flatMap((option) =>
    Array.from(option._zod.propValues?.[def.discriminator] ?? [], (tag) => [
      tag,
      refTo(z.globalRegistry.get(option)?.id ?? '').$ref,
    ]),
  )
  return { propertyName: def.discriminator, mapping: Object.fromEntries(mapping) }
}
