import type { Seat } from '../formats/seat.ts'
import type { Holder } from '../ports/environment.ts'
import { type Guard, isActive } from '../state/seats.ts'

const RUN = '+'

export function withRun({ name, run }: Holder): string {
  return name + RUN + run
}

export function withoutRun(holder: string): string {
  const end = holder.indexOf(RUN)
  return end === -1 ? holder : holder.slice(0, end)
}

/** In a strict bucket each run is a holder of its own, so an old image of a disk holds nothing. */
export function holderIn({ strict }: Pick<Seat, 'strict'>, holderWithRun: string): string {
  return strict ? holderWithRun : withoutRun(holderWithRun)
}

export function nodeIdOf(holder: string): string {
  return withoutRun(holder).replace(/-[^-]*$/, '')
}

export function isHome(guard: Guard | undefined, self: Holder): boolean {
  return (
    isActive(guard) &&
    guard.rivals.length === 0 &&
    guard.seat.holder === (guard.seat.strict ? withRun(self) : self.name)
  )
}
