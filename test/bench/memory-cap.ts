import { mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

let made = 0

/** A limit on the memory of one process, set by the kernel, as the systemd unit sets it. It needs Linux and root. */
export class MemoryCap {
  /** The words that run Node under the limit. */
  readonly launcher: string[]
  readonly #group: string | undefined

  constructor(bytes: number) {
    const own = /^\d+:memory:(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1]
    if (own === undefined) {
      // Under version 2 of control groups, the tree is systemd's to change.
      const limits = ['-p', `MemoryMax=${bytes}`, '-p', 'MemorySwapMax=0']
      this.launcher = ['systemd-run', '--quiet', '--scope', ...limits, process.execPath]
      return
    }
    // Inside our own group, so that any limit on that still holds.
    this.#group = join('/sys/fs/cgroup/memory', own, `coppice-${process.pid}-${made++}`)
    mkdirSync(this.#group)
    writeFileSync(join(this.#group, 'memory.limit_in_bytes'), String(bytes))
    writeFileSync(join(this.#group, 'memory.swappiness'), '0')
    this.launcher = ['sh', '-c', 'echo $$ > "$0/cgroup.procs" && exec "$@"', this.#group, process.execPath]
  }

  /** Its process must have ended. */
  remove(): void {
    if (this.#group) rmdirSync(this.#group)
  }
}
