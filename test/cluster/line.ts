import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { parseAddress } from '#daemon/network/address'
import { formatInvite, parseInvite } from '#daemon/network/invite'
import { type Cluster, type Node, ownLoopbackHost } from './harness.ts'

const PACKET_BYTES = 1448

/** A proxy that stands for a bad link. It counts all that either end writes, also what a break then loses. */
export class Line {
  address = ''
  target = ''
  bitsPerSecond = Number.POSITIVE_INFINITY
  oneWayMs = 0
  /** While set, what is sent vanishes, and no call is answered. */
  isDead = false
  bytes = 0
  sends = 0
  connections = 0
  readonly #busyUntil = [0, 0]
  readonly #sockets = new Set<Socket>()
  readonly #server = createServer((near) => this.#connect(near))
  #breaker: NodeJS.Timeout | undefined

  /** Starts a hub that can be reached only through a new line. */
  static async toHub(cluster: Cluster, ...flags: string[]): Promise<{ line: Line; hub: Node; invite: string }> {
    const line = new Line()
    const host = ownLoopbackHost()
    await once(line.#server.listen(0, host), 'listening')
    line.address = `${host}:${(line.#server.address() as AddressInfo).port}`
    line.target = `${ownLoopbackHost()}:7420`
    const hub = await cluster.create(['--listen', line.target, '--announce', line.address, ...flags]).start()
    return { line, hub, invite: formatInvite({ ...parseInvite(await hub.invite()), addresses: [line.address] }) }
  }

  /** What passes while `work` runs. */
  async count(work: () => Promise<unknown>): Promise<{ bytes: number; sends: number; seconds: number }> {
    const [bytes, sends, startedAt] = [this.bytes, this.sends, performance.now()]
    await work()
    return { bytes: this.bytes - bytes, sends: this.sends - sends, seconds: (performance.now() - startedAt) / 1000 }
  }

  cut(): void {
    for (const socket of this.#sockets) socket.destroy()
    this.#busyUntil.fill(0)
  }

  breakEvery(ms: number): void {
    this.#breaker = setInterval(() => this.cut(), ms)
  }

  close(): void {
    clearInterval(this.#breaker)
    this.#server.close()
    this.cut()
  }

  #connect(near: Socket): void {
    this.connections++
    const far = connect(parseAddress(this.target)!)
    this.#carry(near, far, 0)
    this.#carry(far, near, 1)
  }

  #carry(from: Socket, to: Socket, direction: number): void {
    const queue: Array<{ at: number; packet: Buffer | undefined }> = []
    const deliver = () => {
      while (queue[0] && queue[0].at <= performance.now() + 1) {
        const { packet } = queue.shift()!
        if (packet) to.write(packet)
        else to.destroySoon()
      }
      if (queue[0] && !to.destroyed) setTimeout(deliver, queue[0].at - performance.now())
    }
    const send = (packet: Buffer | undefined) => {
      const sentAt = Math.max(this.#busyUntil[direction]!, performance.now())
      this.#busyUntil[direction] = sentAt + ((packet?.length ?? 0) * 8000) / this.bitsPerSecond
      if (queue.push({ at: this.#busyUntil[direction] + this.oneWayMs, packet }) === 1) deliver()
    }
    this.#sockets.add(from.setNoDelay())
    from.on('error', () => {})
    from.on('close', () => {
      this.#sockets.delete(from)
      if (!this.isDead) send(undefined)
    })
    from.on('data', (chunk) => {
      this.bytes += chunk.length
      this.sends++
      if (this.isDead) return
      const step = Number.isFinite(this.bitsPerSecond) ? PACKET_BYTES : chunk.length
      for (let at = 0; at < chunk.length; at += step) send(chunk.subarray(at, at + step))
    })
  }
}
