import { expiryOf } from '#crdt/cell'
import { type CellId, headId, isHead, keyOf, pendingId } from '#crdt/cell-id'
import { Refusal } from '#crdt/errors'
import { Layer } from '#crdt/layer'
import { readFields } from '#crdt/query/fields'
import { covers, type Index, isIndexed, plainFieldsOf, reindex } from '#crdt/query/indexes'
import type { Reader } from '#crdt/read'
import { MARKER, type Row, type Rows, type WritableRows } from '#crdt/rows'
import type { Scope } from '#crdt/scope'
import { joinHistories, type StampHistory, shorten, unstamped, withStamp } from '#crdt/stamps'
import { NOTHING, type ReadonlyVector, Vector } from '#crdt/vector'
import { noteWrites, parseWriterRow, Writers } from '#crdt/writers'
import { payloadBytes } from '#overlay/cell-shapes'
import { operationOf } from '#overlay/entry'
import { patchOf } from '#overlay/patch'
import { fromGivenUp, joinRejoins, type Rejoins } from '#overlay/rejoins'
import { type Checkpoint, unplacedIn } from '../formats/checkpoint.ts'
import { UnsavedRows } from '../formats/unsaved-rows.ts'
import type { Clock } from '../ports/environment.ts'
import type { Storage } from '../ports/storage.ts'
import { Draft } from './draft.ts'
import { Log, type OnLogTrouble } from './log.ts'
import { Seats } from './seats.ts'
import { Snapshots } from './snapshots.ts'

/** A checkpoint starts at either size. They bound memory, and the replay after a crash. */
const CHECKPOINT = { rows: 16_384, bytes: 8 * 2 ** 20 }
/**
 * A key remembers each writer's last write, for tokens. Beyond this many, stamps stand in, so that it stays cheap to
 * read.
 */
const FRONTIER_DOTS = { most: 16, shortened: 4 }

/**
 * A node's state. The log is the truth. The cells on disk reflect it up to the last checkpoint, and the
 * changes since then lie over them in memory. So a write costs one append and one sync, and a crash and a
 * merged diff are handled alike: take the checkpoint, and replay the log from there.
 */
export class Store implements Rows {
  /** The dots that this node has applied and made durable. */
  readonly vector = new Vector()
  readonly tombstoneFloor = new Vector()
  /** Rises with the tombstone floor. */
  floorVersion = 0
  stamps: StampHistory = []
  /** A hash of the states that were reached other than by the log. */
  jumps = 0
  /** The buckets held. A fork changes it, and then the replica must give way to a new one. */
  scope: Scope
  /** What has come from above, or has been dropped, and so cannot go up. */
  readonly inherited = new Vector()
  /** What full nodes are known to have. */
  readonly delivered = new Vector()
  readonly #unplaced = new Vector()
  readonly writers = new Writers(this, this.vector, this.#unplaced)
  rejoins: Rejoins = []
  /** Whether this node has ever had a neighbour. */
  hasCompany = false
  readonly log: Log
  indexes: readonly Index[] = []
  /** Set when a key may have become pending. */
  hasPending = false
  readonly snapshots: Snapshots = new Snapshots(this)
  readonly seats: Seats
  /** When the oldest change that no checkpoint has begun to save was made. */
  dirtySince: number | undefined
  /** The changes that no checkpoint has begun to save, and the layer that shows them. */
  #unsaved = new UnsavedRows()
  #recent: Layer
  /** The changes that a checkpoint is saving. */
  #saving: UnsavedRows | undefined
  #recentBytes = 0
  #savingBytes = 0

  constructor(
    private readonly env: { readonly storage: Storage; readonly clock: Pick<Clock, 'now' | 'timeMs'> },
    /** The scope is for a node that has made no checkpoint yet. */
    { scope: firstScope, cluster }: { readonly scope?: Scope; readonly cluster: string },
    onLogTrouble: OnLogTrouble,
  ) {
    const { log, cells } = env.storage
    this.seats = new Seats(this, cluster)
    this.#recent = new Layer(cells, this.#unsaved)
    const checkpoint = cells.checkpoint()
    this.log = new Log(log, checkpoint, env.clock.timeMs(), onLogTrouble)
    this.reload(checkpoint)
    if (this.scope || !firstScope) return
    this.scope = firstScope
    this.#touch()
  }

  get(id: CellId): Row {
    return this.#recent.get(id)
  }

  scan(prefix: string, after?: CellId): Iterable<readonly [CellId, Row]> {
    return this.#recent.scan(prefix, after)
  }

  scanBack(prefix: string, before?: CellId): Iterable<readonly [CellId, Row]> {
    return this.#recent.scanBack(prefix, before)
  }

  /** How full memory is of changes. At 1, a checkpoint is due. */
  get pressure(): number {
    return Math.max(this.#unsaved.size / CHECKPOINT.rows, this.#recentBytes / CHECKPOINT.bytes)
  }

  get unsavedBytes(): number {
    return this.#recentBytes
  }

  /** With those that a checkpoint is saving. */
  get heldBytes(): number {
    return this.#recentBytes + this.#savingBytes
  }

  get heldRows(): number {
    return this.#unsaved.size + (this.#saving?.size ?? 0)
  }

  get hasUnsavedRepeats(): boolean {
    return this.#unsaved.hasRepeats || this.#saving?.hasRepeats === true
  }

  isUnsaved(id: CellId): boolean {
    return this.#unsaved.has(id) || this.#saving?.has(id) === true
  }

  /** The registers that are absent at one of two times and present at the other. */
  expiringBetween(oneMs: number, otherMs: number): CellId[] {
    const [fromMs, untilMs] = [Math.min(oneMs, otherMs) + 1, Math.max(oneMs, otherMs)]
    const isDue = ({ cell }: Row): boolean =>
      (expiryOf(cell) ?? fromMs - 1) >= fromMs && (expiryOf(cell) ?? 0) <= untilMs
    const stored = [...this.env.storage.cells.marked('expires', fromMs, untilMs)].flat()
    const ids = new Set([...stored, ...this.#unsaved.expiring, ...(this.#saving?.expiring ?? [])])
    return [...ids].filter((id) => isDue(this.get(id)))
  }

  /** As few dots as the stamps allow, whose past is all that this node has. */
  frontier(): Vector {
    const ends = this.stamps.flatMap((chain) => chain.at(-1) ?? [])
    return unstamped(this.stamps, this.vector).join(Vector.of(ends))
  }

  draft(): Draft {
    return new Draft(this, this.vector)
  }

  /** Shows a draft whose entries are on disk: log, cells and vector move together. */
  publish(draft: Draft): void {
    this.log.publish(draft.entries, this.env.clock.timeMs())
    this.#absorb(draft)
    this.vector.join(draft.gained)
  }

  /** For changes that need no log entry, since losing them in a crash is harmless. No draft may be open. */
  readonly unlogged: WritableRows = {
    get: (id) => this.get(id),
    scan: (prefix, after) => this.scan(prefix, after),
    scanBack: (prefix, before) => this.scanBack(prefix, before),
    set: (id, row) => {
      this.#touch()
      this.#put(id, row, this)
    },
  }

  setIndexes(indexes: readonly Index[]): void {
    this.indexes = indexes
    this.snapshots.indexesChanged()
    this.#touch()
  }

  /** Brings a key's entries up to date, and says whether it could. No draft may be open. */
  reindex(key: string, head: Row, reader: Reader): boolean {
    this.#touch()
    const next = this.#tryToIndex(key, () => {
      // This refuses a document that cannot be shown now, and may be later.
      if (head.summary?.roots && this.indexes.some((index) => covers(index, key))) reader.get(key)
      return reindex(this.#set, this.indexes, key, head, readFields(reader, key, head))
    })
    if (!next || next === head) return next !== undefined
    // No snapshot needs the old head: it shows the same, and names the same entries of each ready index unless the key
    // was pending. To keep it would end every snapshot during a build.
    this.#recent.set(headId(key), next)
    for (const { payload } of head.cell) this.#recentBytes += payloadBytes(payload)
    return true
  }

  raiseTombstoneFloor(dots: ReadonlyVector): void {
    this.tombstoneFloor.join(dots)
    this.floorVersion++
  }

  /** Their values are no longer here. */
  noteDropped(dots: ReadonlyVector): void {
    this.inherited.join(dots)
  }

  noteDelivered(dots: ReadonlyVector): void {
    if (!this.delivered.coversAll(dots)) this.#touch()
    this.delivered.join(dots)
  }

  noteCompany(): void {
    if (!this.hasCompany) this.#touch()
    this.hasCompany = true
  }

  noteRejoins(rejoins: Rejoins): void {
    const joined = joinRejoins(this.rejoins, rejoins)
    if (joined !== this.rejoins) this.#touch()
    this.rejoins = joined
  }

  /** Saves the changes in memory. No draft may be open at the call; later ones go on while it runs. */
  async checkpoint(): Promise<void> {
    const { cells } = this.env.storage
    const checkpoint: Checkpoint = {
      position: this.log.end,
      fingerprint: this.log.fingerprint,
      jumps: this.jumps,
      vector: this.vector.clone(),
      tombstoneFloor: this.tombstoneFloor.clone(),
      logFloor: this.log.floor,
      segments: this.log.seal(),
      stamps: this.stamps,
      inherited: this.inherited.clone(),
      delivered: this.delivered.clone(),
      givenUp: NOTHING,
      rejoins: this.rejoins,
      scope: this.scope,
      hasCompany: this.hasCompany,
      unplaced: this.#unplaced.clone(),
      indexes: this.indexes,
    }
    const [layer, saving] = [this.#recent, this.#unsaved]
    this.#saving = saving
    this.#savingBytes = this.#recentBytes
    this.#beginLayer(layer)
    this.dirtySince = undefined
    try {
      await cells.flush(saving, checkpoint, this.env.clock.timeMs())
    } catch (error) {
      if (error instanceof Refusal) {
        layer.absorb(this.#recent)
        this.#recent = layer
        this.#unsaved = saving
        this.#recentBytes += this.#savingBytes
        this.dirtySince = this.env.clock.now()
      }
      throw error
    } finally {
      this.#saving = undefined
      this.#savingBytes = 0
    }
    this.#recent.base = cells
    this.log.checkpointedUpTo(checkpoint.position)
  }

  /** Builds the state from the stored checkpoint and the log behind it. No draft may be open. */
  reload(checkpoint = this.env.storage.cells.checkpoint()): void {
    const { cells } = this.env.storage
    const draft = new Draft(cells, checkpoint.vector)
    for (const entry of this.log.tail()) {
      // A merged diff may have brought some of these already.
      if (entry.kind === 'gap') draft.skip(entry.covers)
      else if (entry.kind === 'patch') draft.patch(entry, patchOf(entry))
      else if (!checkpoint.vector.covers(entry)) draft.apply(entry, operationOf(entry))
    }
    this.#beginLayer(cells)
    this.seats.reset(cells.seats())
    this.snapshots.closeAll('the node has caught up with a peer by a diff')
    this.indexes = checkpoint.indexes ?? []
    this.hasPending = this.indexes.length > 0
    this.stamps = checkpoint.stamps
    this.scope = checkpoint.scope
    this.jumps = checkpoint.jumps
    this.hasCompany ||= checkpoint.hasCompany === true
    this.rejoins = joinRejoins(this.rejoins, checkpoint.rejoins ?? fromGivenUp(checkpoint.givenUp, checkpoint.scope))
    for (const name of ['inherited', 'delivered'] as const) this[name].join(checkpoint[name])
    this.#unplaced.join(unplacedIn(checkpoint))
    if (this.log.end > checkpoint.position) this.#absorb(draft)
    this.vector.join(checkpoint.vector).join(draft.gained)
    this.raiseTombstoneFloor(checkpoint.tombstoneFloor)
    this.log.jumped(checkpoint)
  }

  #beginLayer(base: Rows): void {
    this.#unsaved = new UnsavedRows()
    this.#recent = new Layer(base, this.#unsaved)
    this.#recentBytes = 0
  }

  #absorb(draft: Draft): void {
    for (const operation of draft.operations) {
      if (operation.stamp) this.stamps = withStamp(this.stamps, operation, operation.stamp)
    }
    for (const { stamps } of draft.patches) this.stamps = joinHistories(this.stamps, stamps)
    for (const [id, row] of draft.rows.changes) this.#put(id, this.#condense(row), draft.rows)
    this.#recentBytes += draft.bytes
    for (const [id, { first, last }] of draft.written) {
      noteWrites(this.#recent, id, first, last, this.log.floor.get(parseWriterRow(id).origin))
    }
    this.#unplaced.join(draft.unplaced)
    this.inherited.join(draft.inherited)
    this.#touch()
  }

  /** Every change goes through here, so indexes, snapshots and seats miss none. `state` has the key's other changes too. */
  #put(id: CellId, row: Row, state: Rows): void {
    this.seats.note(id)
    const key = this.indexes.length > 0 && isHead(id) && keyOf(id)
    if (!key || !isIndexed(this.indexes, key, row)) {
      this.#set(id, row)
      return
    }
    const fields = plainFieldsOf(state, key, row)
    const next = this.#tryToIndex(key, () =>
      fields === 'unknown'
        ? undefined
        : reindex(this.#set, this.indexes, key, row, fields === 'nothing' ? undefined : fields),
    )
    this.#set(id, next ?? row)
  }

  readonly #set = (id: CellId, row: Row): void => {
    this.snapshots.keep(id)
    this.#recent.set(id, row)
  }

  /** A key that cannot be indexed now is left pending, so that queries look at it all the same. */
  #tryToIndex(key: string, work: () => Row | undefined): Row | undefined {
    try {
      const head = work()
      if (head) return head
      this.hasPending = true
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
    }
    this.#set(pendingId(key), MARKER)
    return undefined
  }

  #touch(): void {
    this.dirtySince ??= this.env.clock.now()
  }

  #condense(row: Row): Row {
    if (!row.summary || row.summary.frontier.length <= FRONTIER_DOTS.most) return row
    const frontier = shorten(this.stamps, row.summary.frontier, FRONTIER_DOTS.shortened)
    return { ...row, summary: { ...row.summary, frontier } }
  }
}
