import { sleep } from './sleep.ts'

/**
 * Runs `work`, which may be silent for as long as it likes, and calls `probe` each time that `everyMs` have passed.
 * The signal that `work` gets aborts with the probe's failure, or when `signal` does.
 */
export async function whileAlive<T>(
  work: (signal: AbortSignal) => Promise<T>,
  probe: () => Promise<unknown>,
  everyMs: number,
  signal: AbortSignal | undefined,
): Promise<T> {
  signal?.throwIfAborted()
  const [working, probing] = [new AbortController(), new AbortController()]
  const abort = (): void => working.abort(signal?.reason)
  async function keepProbing(): Promise<never> {
    for (;;) await sleep(everyMs, probing.signal).then(probe)
  }
  signal?.addEventListener('abort', abort)
  keepProbing().catch((error) => probing.signal.aborted || working.abort(error))
  try {
    return await work(working.signal)
  } finally {
    probing.abort()
    signal?.removeEventListener('abort', abort)
  }
}
