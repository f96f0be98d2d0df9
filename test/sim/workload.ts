import type { Write } from '#crdt/write'
import type { Dice } from './random.ts'

const TTLS_MS = [undefined, undefined, undefined, 500, 4000, 30 * 86_400_000]
/** More than a frame on a slow link, so that it travels in parts. */
const LARGE = 10_000

/** Few keys and names, so that writes collide. The `any` keys are written as every type. */
export function randomWrites(dice: Dice, buckets: readonly string[] = ['a']): Write[] {
  return Array.from({ length: dice.chance(0.7) ? 1 : 2 + dice.below(3) }, (): Write => {
    const type = dice.pick(['register', 'counter', 'set', 'map'])
    const key = `${dice.pick(buckets)}/${dice.chance(0.15) ? 'any' : type}${dice.below(3)}`
    const name = dice.pick(['x', 'y', 'z'])
    if (dice.chance(0.15)) return { op: 'delete', key }
    if (type === 'register')
      return { op: 'put', key, value: dice.id(dice.chance(0.02) ? LARGE : 6), ttlMs: dice.pick(TTLS_MS) }
    if (type === 'counter') return { op: 'incr', key, by: BigInt(dice.below(11) - 3) }
    if (type === 'set') return { op: dice.chance(0.6) ? 'set.add' : 'set.remove', key, member: name }
    return dice.chance(0.6)
      ? { op: 'map.put', key, field: name, value: dice.id(6) }
      : { op: 'map.delete', key, field: name }
  })
}

/** Edits a document, deletes it, or makes it anew, mostly from the one skeleton that all nodes share. */
export function documentWrites(dice: Dice, key: string, exists: boolean, deleting: number): Write[] {
  const add = (name: string): Write => ({ op: 'doc.patch', key, patch: [{ op: 'add', path: `/${name}`, value: true }] })
  const create = add(dice.chance(0.9) ? 'skeleton' : 'another')
  if (!exists) return [create]
  if (!dice.chance(deleting)) return [add(dice.id(6))]
  return dice.chance(0.85) ? [{ op: 'delete', key }] : [{ op: 'delete', key }, create]
}

/** What a device may write to buckets that it only sends. Other nodes write and delete the same keys. */
export function readings(dice: Dice, buckets: readonly string[]): Write[] {
  const allowed = randomWrites(dice, buckets).filter(({ op }) => op === 'put' || op === 'incr')
  return allowed.length > 0 ? allowed : readings(dice, buckets)
}
