/** The entry point of a storage thread. `JobRunner` is the other end. */
import { parentPort, workerData } from 'node:worker_threads'
import { Refusal } from '#crdt/errors'
import { Malformed } from '#overlay/shape'
import { CellTable } from './cell-table.ts'
import { explain } from './disk.ts'
import type { JobReply, JobRequest, WorkerData } from './job-runner.ts'
import { type JobContext, jobs } from './jobs.ts'

const { databasePath, abandoned }: WorkerData = workerData
let table: CellTable | undefined

function reply(message: JobReply): void {
  parentPort?.postMessage(message)
}

function checkWanted(): void {
  if (Atomics.load(abandoned, 0) !== 0) throw new Refusal('draining', 'This node is shutting down.')
}

parentPort?.on('message', (request: JobRequest | 'close') => {
  if (request === 'close') {
    table?.db.close()
    parentPort?.close()
    return
  }
  try {
    table ??= new CellTable(databasePath)
    table.beforeStatement = checkWanted
    const job = jobs[request.name] as (context: JobContext, ...parameters: unknown[]) => unknown
    const result = job({ table, onProgress: (amount) => reply({ kind: 'progress', amount }) }, ...request.parameters)
    reply({ kind: 'done', result })
  } catch (thrown) {
    const error = explain(thrown)
    if (error instanceof Refusal) reply({ kind: 'refused', code: error.code, message: error.message })
    else if (error instanceof Malformed) reply({ kind: 'malformed', message: error.message })
    else throw error
  }
})
