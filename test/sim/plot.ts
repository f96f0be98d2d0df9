const SIZE = { width: 760, height: 340, left: 64, right: 64, top: 44, bottom: 44 }
const RANGE_MS = { least: 50, most: 50_000 }
const COLOURS = ['#1b7a4a', '#c2571a', '#4160b8']

/** Draws latency by the second, on a logarithmic scale, as SVG. Churn comes at 15 s and every 30 s after. */
export function plotLatency(series: Array<{ name: string; values: number[] }>): string {
  const { width, height, left, right, top, bottom } = SIZE
  const seconds = series[0]!.values.length
  const x = (second: number) => (left + (second / seconds) * (width - left - right)).toFixed(1)
  const y = (ms: number) =>
    height -
    bottom -
    (Math.log(ms / RANGE_MS.least) / Math.log(RANGE_MS.most / RANGE_MS.least)) * (height - top - bottom)
  const label = (at: string | number, down: number, text: string, more = '') =>
    `<text x="${at}" y="${down.toFixed(1)}" ${more}>${text}</text>`
  const ticks = Array.from({ length: Math.floor(seconds / 15) + 1 }, (_, i) => i * 15)
  return `${[
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13" fill="#333">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    label(
      left,
      24,
      'Time to the last receiver under churn (simulated, 200 nodes). Dashed: 4% leave and join.',
      'font-weight="bold"',
    ),
    ...[100, 300, 1000, 3000, 10_000, 30_000].flatMap((ms) => [
      `<path d="M${left} ${y(ms).toFixed(1)}H${width - right}" stroke="#e4e4e4"/>`,
      label(left - 8, y(ms) + 4, ms < 1000 ? `${ms} ms` : `${ms / 1000} s`, 'text-anchor="end"'),
    ]),
    ...ticks.map((second) => label(x(second), height - bottom + 20, `${second} s`, 'text-anchor="middle"')),
    ...ticks
      .filter((second) => second % 30 === 15)
      .map((second) => `<path d="M${x(second)} ${top}V${height - bottom}" stroke="#999" stroke-dasharray="3 4"/>`),
    ...series.flatMap(({ name, values }, index) => [
      `<polyline fill="none" stroke="${COLOURS[index]}" stroke-width="2" points="${values.map((ms, second) => `${x(second + 0.5)},${y(ms).toFixed(1)}`).join(' ')}"/>`,
      label(
        width - right + 6,
        y(values.at(-1)!) + (name === 'tree' ? 12 : 0),
        name,
        `fill="${COLOURS[index]}" font-weight="bold"`,
      ),
    ]),
    '</svg>',
  ].join('\n')}\n`
}
