/** Makes `body` show `rows`, matched by `data-key`. Cells that have not changed stay, and so does a selection in them. */
export function showRows(body: HTMLElement, rows: readonly HTMLElement[]): void {
  const before = new Map(Array.from(body.children, (row) => [row.getAttribute('data-key'), row]))
  const wanted = rows.map((row) => {
    const key = row.getAttribute('data-key')
    const old = before.get(key)
    // Should a key come twice, each gets a row of its own.
    before.delete(key)
    return updated(old, row)
  })
  for (const [index, row] of wanted.entries()) {
    // Moving a row would end a selection in it, so those in its way go instead.
    if (row.parentNode === body && getSelection()?.containsNode(row, true)) {
      while (body.children[index] !== row) body.children[index]?.remove()
    }
    if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null)
  }
  while (body.children.length > wanted.length) body.lastElementChild?.remove()
}

function updated(old: Element | undefined, row: Element): Element {
  if (!old) return row
  for (const [index, cell] of Array.from(row.children).entries()) {
    if (!old.children[index]?.isEqualNode(cell)) old.children[index]?.replaceWith(cell)
  }
  return old
}
