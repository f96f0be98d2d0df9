export const DISK_WARNINGS: readonly string[] = ['low_disk', 'disk_full']

/** With these, writes are refused, stuck or possibly lost. */
export const GRAVE_WARNINGS: readonly string[] = [
  'disk_full',
  'uplink_blocked',
  'damaged',
  'damaged_log',
  'data_missing',
  'home_forked',
  'home_lost',
  'share_frozen',
]

const MEANINGS = new Map<string, string>(
  Object.entries({
    low_disk: 'Little disk space is left. Free some, or lower --log-max-size.',
    disk_full: 'It refuses writes. Delete keys or free some space; it needs no restart.',
    clock_skew: 'Its clock is over 10 s off, so keys expire early or late on it. Set the clock.',
    isolated: 'It reaches no other node, and keeps its writes. "coppice status" on it tells why.',
    no_uplink: 'It reaches no full node. Its writes go up when one is back.',
    uplink_blocked:
      'Its writes follow others that only a lost full node had. Start that node or, if it is gone for good, give those up with "coppice rejoin" on the device.',
    buckets_ignored: 'It holds other buckets than its --buckets flag names.',
    damaged: 'Part of its database fails its checksum. Move its directory aside and join again, or restore a backup.',
    damaged_log: 'A file of its log failed its checksum and was set aside. Let it catch up, then compare digests.',
    data_missing: 'Some of its data was missing or ruined at start. Let other nodes refill it, or restore a backup.',
    shared_identity: 'Two running nodes come from one data directory. Start one of them once with --new-identity.',
    home_forked: 'A guarded bucket has had two homes at once. Check its data, then run "coppice guard take --force".',
    home_lost: 'An earlier run or another copy of it is the home of a bucket. "coppice status" on it says what to do.',
    share_frozen: 'Two copies of a node have used one share. Count the stock, and run "coppice share revoke".',
    stray_write: "A guarded bucket was written outside a transaction. Check the bucket's invariants.",
    not_listening: 'Its machine lacks an address that it should listen on. Check the network and the setting.',
    not_discovering: '--discover cannot use UDP port 5353. Let the program that holds the port share it.',
    renewal_failed: 'Its new TLS files are unusable, so it serves the old certificate. Mend them and send SIGHUP.',
  }),
)

export function warningName(code: string): string {
  return code.replaceAll('_', ' ')
}

/** A device that runs a newer release may send a code that this one does not know. */
export function warningMeaning(code: string): string {
  return MEANINGS.get(code) ?? 'Run "coppice status" on the device to read this warning in full.'
}
