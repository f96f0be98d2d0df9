import { Json } from '#crdt/value'
import { type Backend, ROOT } from './automerge.ts'

/** Changes made elsewhere can nest without bound. What lies deeper than this shows as null. */
const MAX_DEPTH = 500

/** A value as Automerge gives it: its type, then the value itself or an object's id. */
export type Held = readonly [type: string, value: unknown, ...rest: unknown[]]

/** Writes a document as JSON, with its conflicts as `{path, value}`. */
export function renderDocument(backend: Backend, heads: string[] | undefined): { value: Json; conflicts: Json[] } {
  const conflicts: Json[] = []
  return { value: new Json(render(backend, ['map', ROOT], heads, conflicts)), conflicts }
}

/** Walks the document itself, since Automerge's own JavaScript objects would lose a member called `__proto__`. */
export function render(
  backend: Backend,
  held: Held,
  heads?: string[],
  conflicts?: Json[],
  path = '',
  depth = 0,
): string {
  const [type, value] = held
  const child = (prop: string | number): string => {
    const at = `${path}/${String(prop).replaceAll('~', '~0').replaceAll('/', '~1')}`
    const all = backend.getAll(String(value), prop, heads) as unknown as Held[]
    const texts = all.map((each, index) =>
      render(backend, each, heads, index === all.length - 1 ? conflicts : undefined, at, depth + 1),
    )
    const winner = texts.pop() ?? 'null'
    for (const loser of texts) {
      if (loser !== winner) conflicts?.push(new Json(`{"path":${JSON.stringify(at)},"value":${loser}}`))
    }
    return winner
  }
  if (depth > MAX_DEPTH) return 'null'
  switch (type) {
    case 'table':
      return 'null'
    case 'map':
      return `{${backend.keys(String(value), heads).map((name) => `${JSON.stringify(name)}:${child(name)}`)}}`
    case 'list':
      return `[${Array.from({ length: backend.length(String(value), heads) }, (_, index) => child(index))}]`
    case 'text':
      return JSON.stringify(backend.text(String(value), heads))
    case 'bytes':
      return `"${Buffer.from(value as Uint8Array).toString('base64')}"`
    default:
      return typeof value === 'bigint' ? value.toString() : (JSON.stringify(value) ?? 'null')
  }
}
