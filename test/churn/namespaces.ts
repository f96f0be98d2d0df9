import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'

export const PEER_PORT = 7420
export const API_PORT = 7421

const run = (command: string, input?: string) =>
  execFileSync(command.split(' ')[0]!, command.split(' ').slice(1), { input, stdio: ['pipe', 'pipe', 'inherit'] })

/**
 * A network namespace for each node, on one bridge. The driver must itself run in a fresh namespace, which
 * holds the bridge, so no packet can leave the test.
 */
export class Namespaces {
  readonly #names: string[] = []

  constructor() {
    for (const command of [
      'link set lo up',
      'link add bridge0 type bridge',
      'address add 10.77.0.254/24 dev bridge0',
      'link set bridge0 up',
    ]) {
      run(`ip ${command}`)
    }
  }

  hostOf(index: number): string {
    return `10.77.0.${index + 1}`
  }

  /** Returns the words that run a command in the new namespace. */
  add(index: number): string[] {
    const name = `coppice-${process.pid}-${index}`
    run(`ip netns add ${name}`)
    this.#names[index] = name
    run(`ip link add port${index} type veth peer name eth0 netns ${name}`)
    run(`ip link set port${index} master bridge0 up`)
    for (const command of ['link set lo up', `address add ${this.hostOf(index)}/24 dev eth0`, 'link set eth0 up']) {
      run(`ip -n ${name} ${command}`)
    }
    return ['ip', 'netns', 'exec', name]
  }

  /** Has node `index` lose `percent` of the packets that the nodes `from` send it. Clients still get through. */
  lose(index: number, from: readonly number[], percent = 100): void {
    const hosts = from.map((each) => this.hostOf(each)).join()
    const rule =
      from.length === 0
        ? ''
        : `ip saddr { ${hosts} } ${percent < 100 ? `numgen random mod 100 < ${percent}` : ''} drop;`
    run(
      `ip netns exec ${this.#names[index]} nft -f -`,
      `flush ruleset\ntable ip churn { chain input { type filter hook input priority 0; ${rule} }; }\n`,
    )
  }

  heal(): void {
    for (const index of this.#names.keys()) this.lose(index, [])
  }

  close(): void {
    for (const name of this.#names) if (existsSync(`/run/netns/${name}`)) run(`ip netns delete ${name}`)
  }
}
