/** All that the package exports. Every name here is kept for good. */
export { ExactNumber } from '../text/json.ts'
export { type Client, connect } from './client.ts'
export { CoppiceError, type CoppiceErrorCode } from './errors.ts'
export type { Snapshot } from './snapshot.ts'
export type { Transaction } from './transaction.ts'
export type * from './transaction-types.ts'
export type * from './types.ts'
