import { createHash } from 'node:crypto'
import { keyOf } from '#crdt/cell-id'
import { messageOf, quote, Refusal } from '#crdt/errors'
import { HOW_TO_RECOVER } from '#crdt/rows'
import { ApiServer } from './api/server.ts'
import type { Services } from './api/services.ts'
import type { Config } from './config.ts'
import { Failure } from './failure.ts'
import { formatAddress, type HostPort, isWildcard, reachableAt } from './network/address.ts'
import { formatInvite, parseInvite } from './network/invite.ts'
import { Libp2pNetwork } from './network/libp2p-network.ts'
import type { Logger } from './replica/environment.ts'
import { Replica } from './replica/replica.ts'
import { replicaStatus, type Status } from './status.ts'
import { makeBackup } from './storage/backup.ts'
import { type CheckReport, checkStorage } from './storage/check.ts'
import { DataDirectory, type DiskStorage } from './storage/directory.ts'
import { explainToUser } from './storage/disk.ts'
import { type Manifest, newManifest, newNodeId } from './storage/manifest.ts'
import { newId, SystemClock } from './system.ts'
import { VERSION } from './version.ts'

const SAVE_CONTACTS_MS = 500

interface Parts {
  readonly directory: DataDirectory
  readonly manifest: Manifest
  readonly api: ApiServer
  readonly apiUrl: string
  readonly network: Libp2pNetwork
}

/** A running node: a replica with a real disk, network and clock, and the API in front of it. */
export class Daemon implements Services {
  readonly replica: Replica
  readonly cluster: string
  readonly #exit = Promise.withResolvers<void>()
  readonly #clock = new SystemClock()
  readonly #storage: DiskStorage
  #savedContacts = ''
  #stopped: Promise<void> | undefined

  /** Serves as soon as the disk is open. A start that fails leaves the directory as it was. */
  static async start(config: Config, logger: Logger): Promise<Daemon> {
    const invite = config.join === undefined ? undefined : parseInvite(config.join)
    const directory = new DataDirectory(config.dir)
    const api = new ApiServer(config.apiToken, logger)
    let network: Libp2pNetwork | undefined
    try {
      const manifest = chooseManifest(directory, invite, config.newIdentity)
      const port = await api.listen(config.api).catch(cannotListen('--api', config.api))
      network = await Libp2pNetwork.start(manifest.clusterKey, config.listen).catch(
        cannotListen('--listen', config.listen),
      )
      const host = isWildcard(config.api.host) ? '127.0.0.1' : config.api.host
      return new Daemon(config, logger, {
        directory,
        manifest,
        api,
        apiUrl: `http://${formatAddress({ host, port })}`,
        network,
      })
    } catch (error) {
      await Promise.all([api.close(), network?.stop()])
      await directory.close()
      throw explainToUser(error, directory.path)
    }
  }

  private constructor(
    config: Config,
    private readonly logger: Logger,
    private readonly parts: Parts,
  ) {
    const { directory, manifest, api, apiUrl, network } = parts
    this.cluster = createHash('sha256').update(`cluster tag ${manifest.clusterKey}`).digest('base64url').slice(0, 8)
    directory.saveManifest(manifest)
    this.#storage = directory.openStorage()
    const listening =
      config.listen && network.port !== undefined ? reachableAt({ ...config.listen, port: network.port }) : []
    const addresses = (config.announce.length > 0 ? config.announce : listening).map(formatAddress)
    this.replica = new Replica(
      { clock: this.#clock, network, storage: this.#storage, logger, random: Math.random, newId },
      {
        ...config,
        id: manifest.id,
        addresses,
        seeds: [...manifest.seeds, ...config.peers.map(formatAddress)],
        contacts: directory.readContacts(),
      },
    )
    this.#storage.cells.onDamage = (id) =>
      this.replica.warnings.raise('damaged', `The stored data of ${quote(keyOf(id))} is damaged. ${HOW_TO_RECOVER}`)

    if (this.#storage.log.listSetAside().length > 0) this.replica.warnings.damagedLog()
    if (directory.lostCells) {
      this.replica.warnings.raise(
        'data_missing',
        'The database was missing at start. Peers supply what they have; the rest is only in a backup.',
      )
    }

    directory.saveRunning({ id: manifest.id, pid: process.pid, api: apiUrl, token: config.apiToken })
    this.replica.start()
    api.serve(this)
    this.#keepContactsSaved()
    logger.info({ id: manifest.id, name: config.name, dir: directory.path, api: apiUrl, addresses }, 'serving')
  }

  /** Resolves when the node has drained, and should be stopped. */
  get exitAsked(): Promise<void> {
    return this.#exit.promise
  }

  exit(): void {
    this.#exit.resolve()
  }

  attached(_waitedMs: number): void {}

  status(): Status {
    return { ...replicaStatus(this.replica), version: VERSION, api: this.parts.apiUrl, pid: process.pid }
  }

  /** Names some neighbours too, so that the invite outlives this node, and works from one that only dials out. */
  invite(): { invite: string; addresses: string[] } {
    const { self, mesh } = this.replica
    const others = mesh.neighbourhood.membership.saved().flatMap((contact) => contact.addresses.slice(0, 1))
    const addresses = [...self.addresses, ...others.slice(0, 3)]
    if (addresses.length === 0) {
      throw new Refusal(
        'invalid',
        'This node listens nowhere and knows no peer that does. Start it with --listen HOST:PORT.',
      )
    }
    return { invite: formatInvite({ clusterKey: this.parts.manifest.clusterKey, addresses }), addresses }
  }

  async backup(): Promise<AsyncIterable<Uint8Array>> {
    await this.replica.committer.checkpoint()
    const { self, mesh } = this.replica
    const known = [self, ...mesh.neighbourhood.membership.saved()].flatMap((contact) => contact.addresses)
    const seeds = [...new Set([...this.parts.manifest.seeds, ...known])].slice(0, 16)
    return makeBackup(this.#storage, { ...this.parts.manifest, seeds })
  }

  async check(): Promise<CheckReport> {
    const report = await checkStorage(this.#storage, () => this.replica.committer.checkpoint())
    if (report.advice === HOW_TO_RECOVER)
      this.replica.warnings.raise('damaged', `Stored data is damaged. ${HOW_TO_RECOVER}`)
    return report
  }

  /** Finishes the writes in progress, leaves the overlay, and releases the directory. */
  stop(): Promise<void> {
    this.#stopped ??= this.#stop()
    return this.#stopped
  }

  async #stop(): Promise<void> {
    const { api, network, directory } = this.parts
    this.#saveContacts()
    await this.replica.stop()
    // The log has it all, so a checkpoint is only worth making if it is quick and there is room.
    const { committer } = this.replica
    await Promise.all([api.close(), network.stop(), committer.isMerging || committer.checkpoint().catch(() => {})])
    this.#clock.stop()
    await directory.close()
    this.logger.info({}, 'stopped')
  }

  #keepContactsSaved(): void {
    if (this.#stopped) return
    this.#saveContacts()
    this.#clock.after(SAVE_CONTACTS_MS, () => this.#keepContactsSaved())
  }

  #saveContacts(): void {
    const { membership } = this.replica.mesh.neighbourhood
    const contacts = membership.saved().sort((a, b) => (a.id < b.id ? -1 : 1))
    const text = JSON.stringify(contacts)
    if (text === this.#savedContacts || contacts.length + membership.degree === 0) return
    this.#savedContacts = text
    this.parts.directory.saveContacts(contacts).catch((error) => {
      this.logger.debug({ cause: messageOf(error) }, 'could not save the peers')
    })
  }
}

function chooseManifest(
  directory: DataDirectory,
  invite: ReturnType<typeof parseInvite> | undefined,
  newIdentity: boolean,
): Manifest {
  const stored = directory.manifest
  if (!stored) return newManifest(invite?.clusterKey, invite?.addresses)
  // A node whose invite never worked may try another. Any other would pour its data into a strange cluster.
  const neverJoined = stored.seeds.length > 0 && !directory.hasMetPeers
  if (invite && invite.clusterKey !== stored.clusterKey && !neverJoined) {
    throw new Failure(
      'usage',
      `That invite is for another cluster than the one that ${directory.path} belongs to. Leave out --join, or use a new --dir.`,
    )
  }
  return {
    ...stored,
    ...(invite && { clusterKey: invite.clusterKey, seeds: [...invite.addresses] }),
    ...(newIdentity && { id: newNodeId() }),
  }
}

function cannotListen(flag: string, address: HostPort | undefined): (error: unknown) => never {
  return (error) => {
    if (!address) throw error
    // libp2p passes on the system's code only inside its message.
    const causes: Record<string, string> = {
      EADDRINUSE: 'the port is already in use',
      EADDRNOTAVAIL: 'this machine has no such address',
      EACCES: 'the port needs privileges',
      ENOTFOUND: 'that name is unknown',
    }
    const text = messageOf(error)
    const cause = Object.entries(causes).find(([code]) => text.includes(code))?.[1] ?? text.split('\n')[0]
    throw new Failure(
      'other',
      `Cannot listen on ${formatAddress(address)}: ${cause}. Choose another with ${flag} HOST:PORT.`,
    )
  }
}
