import { bucketOf } from '#crdt/scope'
import { platform } from '#platform'
import type { Call, Caller } from './caller.ts'
import { Combiner } from './combiner.ts'
import { CoppiceError } from './errors.ts'
import type { SubmitOptions, TransactionRequest, Verdict } from './transaction-types.ts'
import { isPlain, opJson, requestJson } from './values.ts'
import { NOVELTY, verdictIn } from './verdicts.ts'

const SUBMIT = { method: 'POST', isWrite: true, novelty: NOVELTY } as const

/** A verdict, or else whether the transaction may have been taken in. */
type Answer = Verdict | { readonly mayHaveApplied: boolean }

/** Submits transactions. Those that are made in one turn, for the same buckets and so for one home, share a request. */
export class Submitter {
  readonly #waiting = new Map<string, Combiner<string, Answer>>()

  constructor(private readonly caller: Caller) {}

  async submit(request: TransactionRequest, { copies, ...options }: SubmitOptions): Promise<Verdict> {
    const { id = platform.randomId(), ops = [], ...rest } = request
    const body = `${requestJson({ id, ...rest }).slice(0, -1)},"ops":[${ops.map(opJson).join()}]}`
    // Another node would get the share, or give back its own.
    const isPinned = ops.some(({ op }) => op === 'share' || op === 'share.return')
    const isShared = !isPinned && copies === undefined && isPlain(options)
    const answer = isShared ? await this.#combinerFor(request).add(body, body.length, []) : { mayHaveApplied: false }
    if ('outcome' in answer) return answer
    try {
      const call: Call = { ...SUBMIT, path: '/v1/tx', query: { copies }, body, ...options }
      return await this.caller.json<Verdict>(isPinned ? { ...call, node: this.caller.current } : call)
    } catch (error) {
      if (error instanceof CoppiceError && (error.mayHaveApplied || answer.mayHaveApplied)) {
        Object.assign(error, { mayHaveApplied: true, problem: { id, ...error.problem } })
      }
      return verdictIn(error)
    }
  }

  #combinerFor({ ops = [], if: conditions = [] }: TransactionRequest): Combiner<string, Answer> {
    const keys = [...ops, ...conditions].map((each) => ('key' in each ? each.key : each.prefix))
    const name = [...new Set(keys.map((key) => bucketOf(String(key))))].join('/')
    let combiner = this.#waiting.get(name)
    if (!combiner) {
      combiner = new Combiner((bodies) => {
        this.#waiting.delete(name)
        return this.#send(bodies)
      })
      this.#waiting.set(name, combiner)
    }
    return combiner
  }

  /** An id runs at most once, so whichever gets no verdict here can simply be sent again by itself. */
  async #send(bodies: readonly string[]): Promise<Answer[]> {
    if (bodies.length === 1) return [{ mayHaveApplied: false }]
    const call = { ...SUBMIT, path: '/v1/txs', body: `{"transactions":[${bodies.join()}]}`, retryFor: 0 }
    const { verdicts } = await this.caller.json<{ verdicts: Answer[] }>(call).catch((error) => {
      const mayHaveApplied = error instanceof CoppiceError && error.mayHaveApplied
      return { verdicts: bodies.map(() => ({ mayHaveApplied })) }
    })
    return verdicts
  }
}
