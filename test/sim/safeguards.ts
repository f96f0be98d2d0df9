/** Safeguards that can be taken out, to show that the fault scenario would miss each of them. */
import { Layer } from '#crdt/layer'
import { Documents } from '#daemon/documents/documents'
import { Caretaker } from '#daemon/replica/collection/caretaker'
import { Judge } from '#daemon/replica/guards/judge'
import { Shares } from '#daemon/replica/guards/shares'
import { Trial } from '#daemon/replica/guards/trial'
import { Link } from '#daemon/replica/links/link'
import { Mesh } from '#daemon/replica/mesh/mesh'
import { Vouching } from '#daemon/replica/mesh/vouching'
import { Replica } from '#daemon/replica/replica'
import { Snapshots } from '#daemon/replica/state/snapshots'
import { Disk } from './disk.ts'
import type { Shape } from './fleet.ts'
import { SimNode } from './node.ts'

interface Safeguard {
  /** Where its absence shows soonest, and as what. */
  readonly shape: Shape
  readonly fault: RegExp
  /** Returns a function that puts it back. */
  remove(): () => void
}

/** Replaces a member of a class. `replacement` is given what was there. */
function patch(type: { prototype: any }, name: string, replacement: (original: any) => PropertyDescriptor) {
  const original = Object.getOwnPropertyDescriptor(type.prototype, name)!
  Object.defineProperty(type.prototype, name, { ...original, ...replacement(original.value ?? original.get) })
  return () => void Object.defineProperty(type.prototype, name, original)
}

/** A home tests only the conditions that `keeps` lets through. */
function testingOnly(keeps: (condition: object) => boolean) {
  return patch(Trial, 'run', (run) => ({
    value(this: any) {
      this.ask = { ...this.ask, request: { ...this.ask.request, if: this.ask.request.if.filter(keeps) } }
      return run.call(this)
    },
  }))
}

export const SAFEGUARDS: Record<string, Safeguard> = {
  /** A home tests no condition. */
  validation: { shape: 'mesh', fault: /transaction: .*stale read/, remove: () => testingOnly(() => false) },
  /** A home tests no range. */
  ranges: { shape: 'cloudlets', fault: /transaction: .*phantom/, remove: () => testingOnly((each) => 'key' in each) },
  /** A home counts what it has lent as free. */
  lending: {
    shape: 'sites',
    fault: /transaction: .*(overdrawn|too low|shared)/,
    remove: () => patch(Shares, 'lent', () => ({ value: () => 0n })),
  },
  /** A home deletes verdicts without a trace. */
  forgotten: {
    shape: 'mesh',
    fault: /transaction: .*after it had/,
    remove: () =>
      patch(Judge, 'advance', (advance) => ({
        value(this: Judge, batch: unknown, guard: any, change: object) {
          return advance.call(this, batch, guard, { ...change, forgotten: 0 })
        },
      })),
  },
  /** A copy of a disk in another device is the same holder. */
  'device-marks': {
    shape: 'mesh',
    fault: /transaction: two homes/,
    remove: () =>
      patch(SimNode, 'holder', (get) => ({
        get(this: SimNode) {
          const holder = get.call(this)
          return { ...holder, name: holder.name.replace(/-.*/, '-same') }
        },
      })),
  },
  /** A start replays any log whose positions follow on from the cells. */
  'log-base': {
    shape: 'mesh',
    fault: /order: |state: /,
    remove: () =>
      patch(Disk, 'open', (open) => ({
        value(this: Disk, ...rest: unknown[]) {
          const storage = open.apply(this, rest)
          const { read } = storage.log
          storage.log.read = (start: number) => {
            const content = read(start)
            return { ...content, base: content.base && { ...content.base, jumps: this.checkpoint.jumps } }
          }
          return storage
        },
      })),
  },
  /** Two attempts of an increment count once only where both are still stored. */
  'take-backs': {
    shape: 'mesh',
    fault: /state: .*(counter|differ)/s,
    remove: () => patch(Caretaker, 'tick', () => ({ value() {} })),
  },
  /** A node knows that it has peers only by their addresses, or once one has called in this run. */
  company: {
    shape: 'hub',
    fault: /copies: |expiry: /,
    remove() {
      const called = new WeakSet<Replica>()
      return patch(Replica, 'hasPeers', () => ({
        get(this: Replica) {
          if (this.mesh.neighbourhood.links.size > 0) called.add(this)
          const { seeds, contacts } = this.options
          return called.has(this) || seeds.length > 0 || contacts.some(({ addresses }) => addresses.length > 0)
        },
      }))
    },
  },
  /** Creating a document deletes the edits that outlived its last delete. */
  shelving: {
    shape: 'mesh',
    fault: /state: .*without the acknowledged/s,
    remove: () =>
      patch(Documents, 'shelveLeftovers', () => ({
        value: (batch: any, key: string) => batch.add({ op: 'delete', key }),
      })),
  },
  /** Only the members of a group hear of its rejoins. */
  'rejoin-news': {
    shape: 'rejoin',
    fault: /duplicate: |state: /,
    remove() {
      const undo = [
        patch(Link, 'revision', () => ({ get: () => 0 })),
        patch(Mesh, 'received', (received) => ({
          value(this: Mesh, link: Link, message: { kind: string }) {
            const isNews = message.kind === 'givenUp' || message.kind === 'rejoin'
            if (!isNews || link.relation === 'peer') received.call(this, link, message)
          },
        })),
      ]
      return () => {
        for (const each of undo) each()
      }
    },
  },
  /** An index misses what a diff has changed. */
  pending: {
    shape: 'mesh',
    fault: /query: .*by index/,
    remove: () =>
      patch(Layer, 'set', (set) => ({
        value(this: Layer, id: string, row: unknown) {
          if (!id.startsWith('p') || id.includes('document')) set.call(this, id, row)
        },
      })),
  },
  /** A snapshot does not keep the fields of sets, maps and counters. */
  snapshots: {
    shape: 'mesh',
    fault: /query: a snapshot/,
    remove: () =>
      patch(Snapshots, 'keep', (keep) => ({
        value(this: Snapshots, id: string) {
          if (!id.startsWith('f') || id.includes('document')) keep.call(this, id)
        },
      })),
  },
  /** A cloudlet takes a session's word for its past, without asking its uplink. */
  vouching: {
    shape: 'sites',
    fault: /order: |causal|session: |state: /,
    remove: () =>
      patch(Vouching, 'want', () => ({
        value(this: any, dots: unknown) {
          if (this.context.store.scope)
            this.context.committer.submitRemote({ stage: (draft: any) => draft.skip(dots) ?? (() => {}) })
        },
      })),
  },
  /** A cloudlet hears of full nodes only when it greets one. */
  introductions: {
    shape: 'succession',
    fault: /gave up waiting/,
    remove: () =>
      patch(Link, 'send', (send) => ({
        value(this: Link, message: any) {
          const isOfFullNode = message?.kind === 'introduce' && !message.contacts[0].scope
          if (this.relation !== 'downlink' || !isOfFullNode) send.call(this, message)
        },
      })),
  },
}
