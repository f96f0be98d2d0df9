import { Dice } from './sim/random.ts'

const START_MS = Date.UTC(2030, 0, 1)

/** What a sensor writes each second: about 130 bytes of key and JSON, with noise in every figure. */
export function readings(first: number, count: number) {
  const dice = new Dice(first)
  const near = (middle: number, spread: number, digits: number) =>
    Number((middle + dice.between(-spread, spread)).toFixed(digits))
  return Array.from({ length: count }, (_, index) => ({
    key: `readings/pump-17/${String(first + index).padStart(8, '0')}`,
    value: {
      at: new Date(START_MS + 1000 * (first + index)).toISOString(),
      temperature: near(21, 1, 1),
      humidity: near(48, 3, 0),
      pressure: near(1013, 1, 1),
      battery: near(3.7, 0.02, 2),
      ok: true,
    },
  }))
}

export function bytesOf(all: ReturnType<typeof readings>): number {
  return all.reduce((sum, { key, value }) => sum + key.length + JSON.stringify(value).length, 0)
}
