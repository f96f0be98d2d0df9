import { isLive } from '#crdt/cell'
import type { CellId } from '#crdt/cell-id'
import type { Row, Rows } from '#crdt/rows'
import { payloadBytes } from '#overlay/cell-shapes'
import { type Clock, nextTurn } from '../ports/environment.ts'

const PAGE = { rows: 512, bytes: 2 ** 20 }

/** The live rows under `prefix`, a page in each turn. It is no snapshot, and a page may be empty. */
export async function* pagesOf(clock: Clock, rows: Rows, prefix: string): AsyncIterable<Array<readonly [CellId, Row]>> {
  for (let after: CellId | undefined, hasMore = true; hasMore; ) {
    const page: Array<readonly [CellId, Row]> = []
    let [count, bytes] = [0, 0]
    hasMore = false
    for (const each of rows.scan(prefix, after)) {
      const [id, { cell }] = each
      after = id
      if (cell.some(isLive)) page.push(each)
      for (const { payload } of cell) bytes += payloadBytes(payload)
      hasMore = ++count >= PAGE.rows || bytes >= PAGE.bytes
      if (hasMore) break
    }
    yield page
    if (hasMore) await nextTurn(clock)
  }
}
