/** What one session has seen, and what that obliges a node to have. It imports nothing from the product. */
import type { Applied, Checker, Recorded } from './checker.ts'
import { isAdd, type Step, standing, undoes } from './model.ts'

export class SessionHistory {
  readonly #written = new Set<Recorded>()
  readonly #read = new Set<Recorded>()
  /** The writes whose effect the session has seen to be gone, as in "not found". */
  readonly #gone = new Set<Step<Recorded>>()

  constructor(private readonly checker: Checker) {}

  wrote(operation: Recorded): void {
    this.#written.add(operation)
  }

  /** The session has read `key` on a node that had applied `applied`. */
  read(key: string, applied: Applied): void {
    const steps = this.checker.stepsOn(key, applied)
    const visible = new Set(standing(steps))
    // A patch may change nothing, and then nobody has read it.
    for (const step of steps.filter((each) => isAdd(each) && each.operation.buckets?.length !== 0)) {
      if (visible.has(step)) this.#read.add(step.operation)
      else this.#gone.add(step)
    }
  }

  /**
   * Called with what a node has applied when it serves a read, this checks read-your-writes and monotonic
   * reads. Called with the causal past of a write, it checks monotonic writes and writes-follow-reads.
   */
  checkServed(by: string, applied: Applied): void {
    const fail = (what: string) => this.checker.report('session', `${by} is without ${what}`)
    for (const operation of this.#written) if (!operation.isIn(applied)) fail(`the session's own write ${operation}`)
    for (const operation of this.#read) if (!operation.isIn(applied)) fail(`${operation}, which the session has read`)
    const stepsByKey = new Map<string, Array<Step<Recorded>>>()
    for (const step of this.#gone) {
      const { key } = step.write
      if (!stepsByKey.has(key)) stepsByKey.set(key, this.checker.stepsOn(key, applied).reverse())
      if (!stepsByKey.get(key)!.some((later) => undoes(later, step))) fail(`what removed ${step.operation} from ${key}`)
    }
  }
}
