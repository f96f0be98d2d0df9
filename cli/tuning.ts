import { setFlagsFromString } from 'node:v8'

/**
 * V8 sizes its heap for the machine, as if we were alone on it. These settings trade some speed for a small
 * heap. They are set here because `#!/usr/bin/env node` cannot pass flags on every system.
 */
export async function withSmallHeap<T>(load: () => Promise<T>): Promise<T> {
  setFlagsFromString('--heap-growing-percent=25')
  // A node that sees a few writes a second never gets hot enough to leave the interpreter.
  setFlagsFromString('--always-sparkplug')
  // Loading makes much garbage, which would otherwise leave an idle node with a young generation of 32 MiB.
  setFlagsFromString('--semi-space-growth-factor=1')
  const loaded = await load()
  setFlagsFromString('--semi-space-growth-factor=2')
  return loaded
}
