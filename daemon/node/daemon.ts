import type { Readable } from 'node:stream'
import { keyOf } from '#crdt/cell-id'
import { messageOf, quote, Refusal } from '#crdt/errors'
import { HOW_TO_RECOVER } from '#crdt/rows'
import { isSameScope } from '#crdt/scope'
import { Metrics } from '../api/metrics.ts'
import { ApiServer } from '../api/server.ts'
import type { Services } from '../api/services.ts'
import type { Status } from '../api/status.ts'
import { Tokens } from '../api/tokens.ts'
import { isAutomergeLoaded, unloadAutomerge } from '../documents/automerge.ts'
import { formatAddress } from '../network/address.ts'
import { budgetSockets, type SocketBudget } from '../network/descriptors.ts'
import type { Discovery } from '../network/discovery.ts'
import { formatInvite, parseInvite } from '../network/invite.ts'
import { Libp2pNetwork } from '../network/libp2p-network.ts'
import { Listening } from '../network/listening.ts'
import { Reach } from '../network/reach.ts'
import { Face } from '../replica/face.ts'
import type { Logger } from '../replica/ports/environment.ts'
import { makeBackup } from '../storage/backup.ts'
import type { BackupPoint } from '../storage/backup-point.ts'
import { type CheckReport, checkStorage } from '../storage/check.ts'
import { DataDirectory, type DiskStorage } from '../storage/directory.ts'
import { explainToUser } from '../storage/disk.ts'
import { describeLeftovers } from '../storage/losses.ts'
import type { Manifest } from '../storage/manifest.ts'
import { keepHeadroom, onShortage } from '../system/memory.ts'
import { VERSION } from '../system/version.ts'
import { Announcer } from './announcer.ts'
import { checkRenewal } from './certificate.ts'
import type { Config, Tls, TlsFiles } from './config.ts'
import { newId, SystemClock } from './environment.ts'
import { chooseMark, DeviceHolder, hardwareMarks } from './holder.ts'
import { chooseManifest, clusterTag } from './identity.ts'
import { Ledger } from './ledger.ts'
import { Upkeep } from './upkeep.ts'

const DEFAULT_KEEP_MS = 3_600_000

interface Parts {
  readonly directory: DataDirectory
  readonly manifest: Manifest
  readonly api: ApiServer
  readonly network: Libp2pNetwork
  readonly reach: Reach
  readonly sockets: SocketBudget
  readonly Discovery: typeof Discovery | undefined
}

/** A running node: a replica with a real disk, network and clock, and the API in front of it. */
export class Daemon implements Services {
  readonly replica: Face
  readonly cluster: string
  readonly metrics = new Metrics()
  readonly tokens: Tokens
  readonly #exit = Promise.withResolvers<void>()
  readonly #clock = new SystemClock()
  readonly #storage: DiskStorage
  readonly #upkeep: Upkeep
  readonly #ledger: Ledger
  readonly #announcer: Announcer
  #tls: Tls | undefined
  #stopped: Promise<void> | undefined

  /** Serves as soon as the disk is open. A start that fails leaves the directory as it was. */
  static async start(config: Config, logger: Logger): Promise<Daemon> {
    const invite = config.join === undefined ? undefined : parseInvite(config.join)
    const directory = new DataDirectory(config.dir)
    const api = new ApiServer(config, logger)
    let started: Libp2pNetwork | undefined
    try {
      const manifest = chooseManifest(directory, invite, config)
      const sockets = budgetSockets()
      api.limitConnections(sockets.api)
      // At a first start, an address that the machine lacks is most likely a slip. Later it is a network not yet up.
      const mayWait = directory.manifest !== undefined
      const forApi = await new Listening('--api', config.api, (at) => api.listen(at)).start(mayWait)
      const network = await Libp2pNetwork.start(manifest.clusterKey)
      started = network
      const forPeers =
        config.listen && new Listening('--listen', config.listen, (at) => network.listen(at, sockets.peers))
      const forWebSockets =
        config.listenWs &&
        new Listening('--listen-ws', config.listenWs, (at) => network.listenWebSockets(at, sockets.peers))
      const reach = new Reach(config, forApi, await forPeers?.start(mayWait), await forWebSockets?.start(mayWait))
      const { Discovery } = config.discover ? await import('../network/discovery.ts') : {}
      return new Daemon(config, logger, { directory, manifest, api, network, reach, sockets, Discovery })
    } catch (error) {
      await Promise.all([api.close(), started?.stop()])
      await directory.close()
      throw explainToUser(error, directory.path)
    }
  }

  private constructor(
    private readonly config: Config,
    private readonly logger: Logger,
    private readonly parts: Parts,
  ) {
    const { directory, manifest, api, network, reach, sockets } = parts
    this.cluster = clusterTag(manifest)
    this.tokens = new Tokens(directory.readTokens(), (tokens) => directory.saveTokens(tokens))
    // A new node has its manifest before any data. A change to an old one may need the room that opening frees.
    if (!directory.manifest) directory.saveManifest(manifest)
    const mark = config.deviceMark ?? chooseMark(manifest.deviceMark, hardwareMarks())
    const holder = new DeviceHolder(manifest, mark, (salt) => directory.noteHolderSalt(salt))
    // Before the opening, which leaves no sign of the loss.
    if (directory.found.losses.length > 0) holder.renew()
    this.#storage = directory.openStorage()
    // Opening may have changed the buckets.
    const { buckets, laterBuckets, holderSalt } = directory.manifest ?? manifest
    directory.saveManifest({ ...manifest, buckets, laterBuckets, holderSalt })
    const announced = reach.announced()
    this.#ledger = new Ledger(directory, network, config.metered, { clock: this.#clock, logger })
    this.replica = new Face(
      { clock: this.#clock, network, storage: this.#storage, logger, random: Math.random, newId },
      {
        ...config,
        id: manifest.id,
        cluster: this.cluster,
        holder,
        ...announced,
        metered: config.metered || undefined,
        meteredTraffic: this.#ledger.metered,
        scope: buckets,
        sendOnly: manifest.sendOnly,
        keepMs: config.keepMs ?? (config.keepBytes === undefined ? DEFAULT_KEEP_MS : undefined),
        version: VERSION,
        sightings: directory.readSightings(),
        seeds: [...manifest.seeds, ...config.peers.map(formatAddress)],
        contacts: directory.readContacts(),
        hasMetPeers: directory.hasMetPeers,
      },
      {
        started: (scope) => directory.noteScope(scope),
        committed: (elapsedMs) => this.metrics.commits.observe(elapsedMs),
      },
    )
    this.#storage.cells.onDamage = (id) =>
      this.replica.warnings.raise('damaged', `The stored data of ${quote(keyOf(id))} is damaged. ${HOW_TO_RECOVER}`)

    if (this.#storage.log.listSetAside().length > 0) this.replica.warnings.damagedLog()
    if (directory.found.losses.length > 0) {
      const cause = `This start found that ${directory.found.losses.join(', and that ')}`
      this.replica.warnings.dataMissing([cause, ...describeLeftovers(directory.path)].join('. '))
    }

    const { scope } = this.replica.self
    if (config.buckets && !isSameScope(config.buckets, scope)) {
      const stored = scope
        ? `holds ${scope.join(', ')}; "coppice buckets" changes that`
        : 'is a full node; a cloudlet needs a new --dir'
      this.replica.warnings.raise('buckets_ignored', `--buckets counts only at a first start. This node ${stored}.`)
    }

    this.#tls = config.tls
    this.#saveRunning(config.tls)
    onShortage(() => this.#closeDocuments())
    this.replica.start()
    api.serve(this)
    this.#upkeep = new Upkeep(directory, this.replica, { clock: this.#clock, logger })
    this.#announcer = new Announcer(reach, this.replica, logger, () => this.#saveRunning(this.#tls), this.#discovery())
    logger.info(
      {
        id: manifest.id,
        name: config.name,
        origin: this.replica.status().origin,
        dir: directory.path,
        api: reach.localApi,
        addresses: announced.addresses,
        sockets,
      },
      'serving',
    )
  }

  /** Resolves when the node has drained, and should be stopped. */
  get exitAsked(): Promise<void> {
    return this.#exit.promise
  }

  exit(): void {
    this.#exit.resolve()
  }

  status(): Status {
    return {
      ...this.replica.status(),
      version: VERSION,
      api: this.parts.reach.localApi,
      pid: process.pid,
      metered: this.config.metered,
      month: this.#ledger.book(),
    }
  }

  /** Names some neighbours too, so that the invite outlives this node, and works from one that only dials out. */
  invite(): { invite: string; addresses: string[] } {
    const { self } = this.replica
    const others = (this.replica.contacts() ?? []).flatMap((contact) => contact.addresses.slice(0, 1))
    const addresses = [...self.addresses, ...others.slice(0, 3)]
    if (addresses.length === 0) {
      const remedy = this.parts.reach.problems.join(' ') || 'Start it with --listen HOST:PORT.'
      throw new Refusal('invalid', `This node listens nowhere and knows no peer that does. ${remedy}`)
    }
    return { invite: formatInvite({ clusterKey: this.parts.manifest.clusterKey, addresses }), addresses }
  }

  async backup(since?: BackupPoint): Promise<Readable> {
    await this.replica.save()
    const { self } = this.replica
    const known = [self, ...(this.replica.contacts() ?? [])].flatMap((contact) => contact.addresses)
    const seeds = [...new Set([...this.parts.manifest.seeds, ...known])].slice(0, 16)
    return makeBackup(this.#storage, { ...this.parts.manifest, seeds, buckets: self.scope && [...self.scope] }, since)
  }

  async check(): Promise<CheckReport> {
    await keepHeadroom()
    const report = await checkStorage(this.#storage, () => this.replica.save())
    if (report.advice === HOW_TO_RECOVER) {
      this.replica.warnings.raise('damaged', `Stored data is damaged. ${HOW_TO_RECOVER}`)
    }
    return report
  }

  /** Serves new connections with what the TLS files hold now. If that is no good it warns, and keeps what it has. */
  async renewTls(read: (files: TlsFiles) => Promise<Tls>): Promise<void> {
    const { tlsFiles } = this.config
    if (!tlsFiles || !this.#tls) return this.logger.info({}, 'there is no certificate to renew')
    this.replica.warnings.clear('renewal_failed')
    try {
      const tls = await read(tlsFiles)
      if (this.#stopped) return
      const validTo = checkRenewal(this.#tls, tls)
      // First what can fail, or local commands would be left expecting the wrong certificate.
      this.#saveRunning(tls)
      this.parts.api.renewTls(tls)
      this.#tls = tls
      this.logger.info({ validTo }, 'certificate renewed')
    } catch (error) {
      const detail = `The API keeps its old certificate until a SIGHUP finds a good one. ${messageOf(error)}`
      this.replica.warnings.raise('renewal_failed', detail)
    }
  }

  /** Finishes the writes in progress, leaves the overlay, and releases the directory. */
  stop(): Promise<void> {
    this.#stopped ??= this.#stop()
    return this.#stopped
  }

  #discovery(): Discovery | undefined {
    const { Discovery, manifest } = this.parts
    const report = (problem: string | undefined): void =>
      problem ? this.replica.warnings.raise('not_discovering', problem) : this.replica.warnings.clear('not_discovering')
    return (
      Discovery &&
      new Discovery(manifest.clusterKey, this.logger, (...found) => this.replica.foundOnSite(...found), report)
    )
  }

  #saveRunning(tls: Tls | undefined): void {
    const { directory, manifest, reach } = this.parts
    directory.saveRunning({
      id: manifest.id,
      pid: process.pid,
      api: reach.localApi,
      token: this.config.apiToken,
      certificate: tls?.cert,
    })
  }

  #closeDocuments(): boolean {
    if (!isAutomergeLoaded()) return false
    this.replica.closeDocuments()
    unloadAutomerge()
    return true
  }

  async #stop(): Promise<void> {
    const { api, network, directory } = this.parts
    this.#upkeep.stop()
    this.#announcer.stop()
    await this.replica.stop()
    // The log has it all, so a checkpoint is only worth making if it is quick and there is room.
    await Promise.all([api.close(), network.stop(), this.replica.save({ ifQuick: true }).catch(() => {})])
    this.#ledger.stop()
    this.#clock.stop()
    await directory.close()
    this.logger.info({}, 'stopped')
  }
}
