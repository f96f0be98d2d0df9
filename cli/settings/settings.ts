import { DEFAULT_API } from '../terminal/places.ts'

export interface Setting {
  /** Absent for a switch. */
  readonly argument?: string
  readonly help: string
  readonly fallback?: string
  /** Given several times, or separated by commas. */
  readonly many?: true
}

/** The settings of `coppice start`. Each is a flag, a variable COPPICE_<NAME>, and a name in the TOML file. */
export const SETTINGS = {
  dir: { argument: 'directory', help: 'data directory, locked while in use (default: $XDG_DATA_HOME/coppice)' },
  listen: { argument: 'host:port', help: 'where peers connect; "none" only dials out', fallback: '127.0.0.1:7420' },
  'listen-ws': { argument: 'host:port', help: 'also take peers over WebSockets, as behind a reverse proxy' },
  announce: {
    argument: 'address',
    help: 'what peers should dial, if not where it listens: HOST:PORT, or a ws:// or wss:// URL; repeatable',
    many: true,
  },
  metered: { help: "this node's links to other sites cost money: compress, and keep quiet" },
  discover: { help: 'find members on the local network' },
  api: { argument: 'host:port', help: 'HTTP API and dashboard', fallback: DEFAULT_API },
  'api-token': { argument: 'token', help: 'bearer token for the API; required unless that is on loopback' },
  'api-token-file': { argument: 'file', help: 'the same, from a file, which keeps it out of the process list' },
  'allow-origin': { argument: 'url', help: 'let pages of this origin call the API; repeatable', many: true },
  'tls-cert': { argument: 'file', help: 'serve the API over TLS, with this PEM certificate; SIGHUP reads it again' },
  'tls-key': { argument: 'file', help: "the certificate's private key" },
  join: { argument: 'invite', help: 'join a cluster; later starts need no --join' },
  'join-file': { argument: 'file', help: 'the same, from a file' },
  peer: { argument: 'address', help: 'a further seed: HOST:PORT, or a ws:// or wss:// URL; repeatable', many: true },
  name: { argument: 'name', help: 'what people call this node (default: the host name)' },
  region: { argument: 'name', help: 'nodes that are near each other share a region', fallback: 'default' },
  buckets: { argument: 'a,b', help: 'on a first start, hold only these buckets: be a cloudlet', many: true },
  gateway: { help: 'be the uplink of cloudlets with fewer buckets, also while the WAN is down' },
  'send-only': {
    argument: 'a,b',
    help: 'write to these buckets without receiving them; the node remembers this',
    many: true,
  },
  keep: {
    argument: 'duration',
    help: 'how long to keep delivered values of send-only buckets (default: 1h, without --keep-size)',
  },
  'keep-size': { argument: 'size', help: 'how much of them to keep' },
  'log-retention': {
    argument: 'duration',
    help: 'how long to keep the log; a peer away longer gets a diff',
    fallback: '1h',
  },
  'log-max-size': { argument: 'size', help: 'how much log to keep', fallback: '64MiB' },
  'tombstone-retention': { argument: 'duration', help: 'how long to keep the marks of deletes', fallback: '7d' },
  'retry-window': {
    argument: 'duration',
    help: 'how long idempotency keys are remembered; give all nodes the same',
    fallback: '1h',
  },
  'verdict-retention': {
    argument: 'duration',
    help: 'how long a home remembers what became of each transaction',
    fallback: '7d',
  },
  'device-mark': {
    argument: 'text',
    help: "what tells this device from another with a copy of its data (default: the hardware's serial number or address)",
  },
  'new-identity': { help: 'give a cloned data directory an identity of its own; its data stays' },
  'log-level': { argument: 'level', help: 'debug, info, warn or error', fallback: 'info' },
} as const satisfies Record<string, Setting>

export type SettingName = keyof typeof SETTINGS

export function variableOf(name: string): string {
  return `COPPICE_${name.toUpperCase().replaceAll('-', '_')}`
}
