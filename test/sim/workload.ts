import type { Write } from '#crdt/write'
import type { Dice } from './random.ts'

/** Few keys and names, so that writes collide. The `any` keys are written as every type. */
export function randomWrites(dice: Dice, buckets: readonly string[] = ['a']): Write[] {
  return Array.from({ length: dice.chance(0.7) ? 1 : 2 + dice.below(3) }, (): Write => {
    const type = dice.pick(['register', 'counter', 'set', 'map'])
    const key = `${dice.pick(buckets)}/${dice.chance(0.15) ? 'any' : type}${dice.below(3)}`
    const name = dice.pick(['x', 'y', 'z'])
    if (dice.chance(0.15)) return { op: 'delete', key }
    if (type === 'register') return { op: 'put', key, value: dice.id(6) }
    if (type === 'counter') return { op: 'incr', key, by: BigInt(dice.below(11) - 3) }
    if (type === 'set') return { op: dice.chance(0.6) ? 'set.add' : 'set.remove', key, member: name }
    return dice.chance(0.6)
      ? { op: 'map.put', key, field: name, value: dice.id(6) }
      : { op: 'map.delete', key, field: name }
  })
}
