/** Gives numbers in [0, 1). Passed in, so that a seed replays a run. */
export type Random = () => number

export function pick<T>(random: Random, choices: readonly T[]): T | undefined {
  return choices[Math.floor(random() * choices.length)]
}

export function sample<T>(random: Random, choices: Iterable<T>, count: number): T[] {
  const rest = [...choices]
  const chosen: T[] = []
  while (chosen.length < count && rest.length > 0) chosen.push(...rest.splice(Math.floor(random() * rest.length), 1))
  return chosen
}

/** Within a quarter of `ms`, so that nodes which started together do not act together. */
export function jitter(random: Random, ms: number): number {
  return ms * (0.75 + random() / 2)
}
