/** FNV-1a, going on from `state`. It guards against accidents only. Stored data depends on it. */
export function hashText(text: string, state = 0x811c9dc5): number {
  let hash = state
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  return hash >>> 0
}
