const SHORT_ID_CHARS = 6

interface Named {
  readonly id: string
  readonly name: string
}

/** By id, the start of the id of each that shares its name with another. */
export function shortIds(all: readonly Named[]): Map<string, string> {
  const bearers = new Map<string, number>()
  for (const { name } of all) bearers.set(name, (bearers.get(name) ?? 0) + 1)
  return new Map(all.filter(({ name }) => bearers.get(name) !== 1).map(({ id }) => [id, id.slice(0, SHORT_ID_CHARS)]))
}

export function withShortId(name: string, shortId: string | undefined): string {
  return shortId === undefined ? name : `${name} ${shortId}`
}
