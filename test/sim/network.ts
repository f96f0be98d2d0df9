import type { Connection, Network } from '#daemon/replica/ports/environment'
import type { Process, Scheduler } from './scheduler.ts'

/** TCP, pnet, Noise, yamux and the stream's protocol, before the first frame. */
const HANDSHAKE_ROUND_TRIPS = 5
const DIAL_TIMEOUT_MS = 10_000
/** How often TCP tries again across a partition. */
const RETRANSMIT_MS = 400

/** A machine's way to all others, where that is worse than the network's. */
export interface Line {
  readonly bytesPerMs: number
  readonly delayMs: number
  /** Called for each frame. What it returns holds that frame up, and all behind it, as a lost packet does. */
  stallMs?(): number
}

export interface Machine {
  line?: Line | undefined
  /** Its row in the latency matrix. */
  readonly site: number
  process: Process | undefined
  onConnection?: ((connection: Connection) => void) | undefined
  /** Set when it died without its sockets closing, as after a power cut. */
  vanished?: boolean
  sentBytes: number
  dials: number
}

export class SimNetwork {
  /** Whom an address reaches. Tests change it to move a name. */
  readonly addresses = new Map<string, Machine>()
  readonly ends = new Set<End>()
  /** Whether packets from one host to the other are dropped. */
  isCut: (from: Machine, to: Machine) => boolean = () => false
  /** Of each connection, in each direction. */
  bytesPerMs = Number.POSITIVE_INFINITY
  /** Sees, and may replace, each frame as it is sent. */
  tap: ((frame: Uint8Array, from: End) => Uint8Array) | undefined
  sentBytes = 0
  dials = 0

  constructor(
    readonly scheduler: Scheduler,
    readonly latencyMs: (from: number, to: number) => number,
  ) {}

  for(host: Machine, process: Process): Network {
    return {
      accept: (handler) => {
        host.onConnection = handler
      },
      dial: (addresses) => this.#dial(host, process, addresses),
    }
  }

  delayMs(from: Machine, to: Machine): number {
    return this.latencyMs(from.site, to.site) + (from.line?.delayMs ?? 0) + (to.line?.delayMs ?? 0)
  }

  /** Closes the sockets of a process that has died, as its kernel would. */
  closeAll(host: Machine): void {
    for (const end of this.ends) if (end.host === host) end.close()
  }

  #dial(from: Machine, process: Process, addresses: readonly string[]): Promise<Connection> {
    this.dials++
    from.dials++
    const to = addresses.map((address) => this.addresses.get(address)).find((host) => host)
    const rttMs = to ? 2 * this.delayMs(from, to) : 0
    const silent = () => !to || to.vanished || to.process?.isFrozen || this.isCut(from, to) || this.isCut(to, from)
    return new Promise((resolve, reject) => {
      const fail = (delayMs: number, reason: string) => process.after(delayMs, () => reject(new Error(reason)))
      if (!to || silent()) return fail(DIAL_TIMEOUT_MS, 'no answer')
      if (!to.process) return fail(rttMs, 'nothing listens there')
      process.after(rttMs * HANDSHAKE_ROUND_TRIPS, () => {
        if (silent()) return fail(Math.max(0, DIAL_TIMEOUT_MS - rttMs * HANDSHAKE_ROUND_TRIPS), 'no answer')
        if (!to.process) return fail(0, 'connection reset')
        const near = new End(this, from, process, rttMs * HANDSHAKE_ROUND_TRIPS)
        const far = new End(this, to, to.process, rttMs * HANDSHAKE_ROUND_TRIPS)
        near.peer = far
        far.peer = near
        to.onConnection?.(far)
        resolve(near)
      })
    })
  }
}

/** One end of a connection: FIFO, and as patient as TCP. */
export class End implements Connection {
  peer!: End
  #open = true
  #onFrame: (frame: Uint8Array) => void = () => {}
  #onClose = () => {}
  /** On their way to the peer. `null` is the end of the stream. */
  readonly #inFlight: Array<{ at: number; takesMs: number; bytes: number; frame: Uint8Array | null }> = []
  #busyUntil = 0
  #sentBytes = 0
  #receivedBytes = 0
  #mostBytes = 0

  constructor(
    readonly network: SimNetwork,
    readonly host: Machine,
    readonly process: Process,
    readonly handshakeMs: number,
  ) {
    network.ends.add(this)
  }

  /** A frame that is on its way counts as far as it has come. */
  traffic() {
    const [next] = this.peer.#inFlight
    const { scheduler, isCut } = this.network
    const share = next?.takesMs && !isCut(this.peer.host, this.host) ? 1 - (next.at - scheduler.now) / next.takesMs : 0
    const partBytes = Math.floor((next?.bytes ?? 0) * Math.max(0, Math.min(1, share)))
    this.#mostBytes = Math.max(this.#mostBytes, this.#receivedBytes + partBytes)
    return { sentBytes: this.#sentBytes, receivedBytes: this.#mostBytes }
  }

  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void): void {
    this.#onFrame = onFrame
    this.#onClose = onClose
  }

  send(frame: Uint8Array): void {
    if (!this.#open) return
    const bytes = frame.length + (frame.length < 128 ? 1 : frame.length < 16_384 ? 2 : 3)
    this.network.sentBytes += bytes
    this.host.sentBytes += bytes
    this.#sentBytes += bytes
    this.#transmit(this.network.tap?.(frame, this) ?? frame, bytes)
  }

  close(): void {
    if (this.#open) this.#transmit(null, 0)
    this.#open = false
    this.network.ends.delete(this)
  }

  /** Breaks the connection, and loses what was on its way. */
  reset(): void {
    for (const end of [this, this.peer]) {
      end.#inFlight.length = 0
      end.#receive(null)
    }
  }

  /** Ends without a word to the peer. */
  vanish(): void {
    this.#open = false
    this.network.ends.delete(this)
  }

  #transmit(frame: Uint8Array | null, bytes: number): void {
    const { scheduler, bytesPerMs } = this.network
    const [near, far] = [this.host.line, this.peer.host.line]
    const takesMs = bytes / Math.min(bytesPerMs, near?.bytesPerMs ?? bytesPerMs, far?.bytesPerMs ?? bytesPerMs)
    this.#busyUntil = Math.max(this.#busyUntil, scheduler.now) + takesMs
    const due = this.#busyUntil + this.network.delayMs(this.host, this.peer.host) + ((near ?? far)?.stallMs?.() ?? 0)
    const at = Math.max(due, this.#inFlight.at(-1)?.at ?? 0)
    if (this.#inFlight.push({ at, takesMs, bytes, frame }) === 1) scheduler.at(at, this.#deliver)
  }

  readonly #deliver = (): void => {
    const { scheduler, isCut } = this.network
    if (this.#inFlight.length > 0 && isCut(this.host, this.peer.host)) {
      if (this.peer.#open && this.process.alive) scheduler.after(RETRANSMIT_MS, this.#deliver)
      return
    }
    const later = this.#inFlight.findIndex(({ at }) => at > scheduler.now)
    const due = this.#inFlight.splice(0, later === -1 ? this.#inFlight.length : later)
    if (this.#inFlight[0]) scheduler.at(this.#inFlight[0].at, this.#deliver)
    for (const { frame, bytes } of due) {
      this.peer.#receivedBytes += bytes
      this.peer.#receive(frame)
    }
  }

  #receive(frame: Uint8Array | null): void {
    this.process.do(() => {
      if (!this.#open) return
      if (frame) return this.#onFrame(frame)
      this.vanish()
      this.#onClose()
    })
  }
}
