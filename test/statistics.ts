export function percentile(samples: readonly number[], share: number): number {
  return (
    samples.toSorted((a, b) => a - b)[Math.min(samples.length - 1, Math.floor(samples.length * share))] ?? Number.NaN
  )
}

export function round(value: number, digits = 1): number {
  return Number(value.toFixed(digits))
}
