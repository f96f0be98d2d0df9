/**
 * The other stores, each as a `first` node that takes writes and a `second` that tells when it shows them.
 * All listen on loopback only. `window` is the most that each was found to take without collapsing.
 */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

const host = '127.0.0.1'

async function serve(onSocket) {
  const server = createServer({ noDelay: true }, onSocket)
  await once(server.listen(0, host), 'listening')
  return server
}

async function startRedis(dir, flags = '') {
  const { default: Redis } = await import('ioredis')
  const placeholder = await serve()
  const { port } = placeholder.address()
  await once(placeholder.close(), 'close')
  const words = `--bind ${host} --port ${port} --appendonly yes --appendfsync always --repl-diskless-sync-delay 0 ${flags}`
  spawn('redis-server', [...words.trim().split(' '), '--save', ''], { cwd: dir, stdio: 'ignore' })
  const client = new Redis({ host, port, enableAutoPipelining: true }).on('error', () => {})
  await client.ping()
  return { port, client }
}

async function startAutobase(dir, key, onKeys = () => {}) {
  const [Autobase, Corestore, Hyperbee] = await Promise.all(
    ['autobase', 'corestore', 'hyperbee'].map((name) => import(name).then((module) => module.default)),
  )
  const apply = async (entries, bee, system) => {
    for (const { value } of entries) {
      if (value?.writer) await system.addWriter(Buffer.from(value.writer, 'hex'), { indexer: false })
      const batch = bee.batch()
      for (const row of value?.rows ?? []) await batch.put(...row)
      await batch.flush()
      onKeys((value?.rows ?? []).map(([name]) => name))
    }
  }
  const open = (cores) =>
    new Hyperbee(cores.get('view'), { keyEncoding: 'utf-8', valueEncoding: 'utf-8', extension: false })
  const base = new Autobase(new Corestore(dir), key, { open, apply, valueEncoding: 'json', fastForward: false })
  await base.ready()
  return base
}

async function startRepo(dir, makeNetwork) {
  const { Repo } = await import('@automerge/automerge-repo')
  const { NodeFSStorageAdapter } = await import('@automerge/automerge-repo-storage-nodefs')
  return new Repo({
    storage: new NodeFSStorageAdapter(dir),
    network: [makeNetwork(await import('@automerge/automerge-repo-network-websocket'))],
  })
}

async function startOrbit(dir) {
  const names = [
    'libp2p',
    '@libp2p/tcp',
    '@chainsafe/libp2p-noise',
    '@chainsafe/libp2p-yamux',
    '@libp2p/identify',
    '@libp2p/gossipsub',
    'helia',
    '@helia/block-brokers',
    'blockstore-level',
    '@orbitdb/core',
  ]
  const all = Object.assign({}, ...(await Promise.all(names.map((name) => import(name)))))
  const libp2p = await all.createLibp2p({
    addresses: { listen: [`/ip4/${host}/tcp/0`] },
    connectionGater: { denyDialMultiaddr: (address) => !String(address).startsWith(`/ip4/${host}/`) },
    transports: [all.tcp()],
    connectionEncrypters: [all.noise()],
    streamMuxers: [all.yamux()],
    services: { identify: all.identify(), pubsub: all.gossipsub({ allowPublishToZeroTopicPeers: true }) },
  })
  // Left to itself, Helia would call public gateways and bootstrap nodes. These three options stop that.
  const ipfs = await all.createHelia({
    libp2p,
    routers: [],
    blockBrokers: [all.bitswap()],
    blockstore: new all.LevelBlockstore(`${dir}/blocks`),
  })
  return {
    libp2p,
    anybody: all.IPFSAccessController({ write: ['*'] }),
    orbit: await all.createOrbitDB({ ipfs, directory: `${dir}/orbit` }),
  }
}

export const STORES = {
  redis: {
    window: 50_000,
    isRemote: true,
    async first(dir) {
      const { port, client } = await startRedis(dir)
      return { address: port, write: (rows) => client.mset(...rows.flat()) }
    },
    async second(dir, port, arrived) {
      const { client } = await startRedis(dir, `--replicaof ${host} ${port} --notify-keyspace-events E$`)
      while (!/master_link_status:up/.test(await client.info())) await sleep(100)
      await client.on('message', () => arrived(1)).subscribe('__keyevent@0__:set')
    },
  },

  autobase: {
    window: 1000,
    async first(dir) {
      const base = await startAutobase(dir, null)
      const server = await serve((socket) => socket.pipe(base.replicate(false)).pipe(socket))
      return {
        address: [server.address().port, base.key.toString('hex')],
        admit: (writer) => base.append({ writer }),
        write: (rows) => base.append({ rows }),
      }
    },
    async second(dir, [port, key], arrived) {
      // A rebase applies entries again, so keys are counted once each.
      const keys = new Set()
      let told = 0
      const base = await startAutobase(dir, Buffer.from(key, 'hex'), (names) => names.map((name) => keys.add(name)))
      base.on('update', () => {
        arrived(keys.size - told)
        told = keys.size
      })
      const socket = connect({ host, port, noDelay: true })
      socket.pipe(base.replicate(true)).pipe(socket)
      return base.local.key.toString('hex')
    },
  },

  'automerge-repo': {
    window: 2000,
    async first(dir) {
      const [{ WebSocketServer }, { ImmutableString }] = await Promise.all([
        import('ws'),
        import('@automerge/automerge-repo'),
      ])
      const sockets = new WebSocketServer({ host, port: 0 })
      await once(sockets, 'listening')
      const handle = (await startRepo(dir, (adapters) => new adapters.WebSocketServerAdapter(sockets, 60_000))).create(
        {},
      )
      const write = (rows) =>
        handle.change((doc) => void rows.map(([key, value]) => Reflect.set(doc, key, new ImmutableString(value))))
      return { address: [sockets.address().port, handle.url], write }
    },
    async second(dir, [port, url], arrived) {
      const repo = await startRepo(dir, (adapters) => new adapters.WebSocketClientAdapter(`ws://${host}:${port}`))
      ;(await repo.find(url)).on('change', (event) =>
        arrived(event.patches.filter(({ action }) => action === 'put').length),
      )
    },
  },

  orbitdb: {
    window: 100,
    hasNoBatches: true,
    async first(dir) {
      const { libp2p, orbit, anybody } = await startOrbit(dir)
      const store = await orbit.open('bench', { type: 'keyvalue', AccessController: anybody })
      return { address: [String(libp2p.getMultiaddrs()[0]), store.address], write: ([row]) => store.put(...row) }
    },
    async second(dir, [peer, address], arrived) {
      const [{ libp2p, orbit }, { multiaddr }] = await Promise.all([startOrbit(dir), import('@multiformats/multiaddr')])
      await libp2p.dial(multiaddr(peer))
      // An update may stand for several entries. With one writer, the clock counts them.
      let count = 0
      ;(await orbit.open(address)).events.on('update', ({ clock }) => {
        arrived(Math.max(0, clock.time - count))
        count = Math.max(count, clock.time)
      })
    },
  },
}
