import { spawnSync } from 'node:child_process'
import { describe, expect, test } from 'vitest'
import { formatInvite } from '#daemon/network/invite'
import { clusterForTest } from '../cluster/fixtures.ts'
import { type Node, until } from '../cluster/harness.ts'
import { Machine } from './machine.ts'

const hasNamespaces = spawnSync('unshare', ['--net', 'ip', 'link']).status === 0
/** Its hub is out of reach, since the machines have no route to anywhere. */
const inviteOf = (key: string) => formatInvite({ clusterKey: key.repeat(32), addresses: ['10.99.0.1:7420'] })

async function neighbours(
  machine: Machine,
  node: Node,
): Promise<Array<{ name: string; addresses: string[]; metered: boolean }>> {
  return (await machine.ask(node, '/v1/status')).neighbours ?? []
}

describe.skipIf(!hasNamespaces && !process.env.CI)('with --discover', { timeout: 300_000 }, () => {
  test.each([
    ['full nodes', []],
    ['metered cloudlets', ['--metered', '--buckets', 'shop']],
  ])('%s find each other with the WAN down, and again when all addresses have changed', async (_, flags) => {
    const cluster = clusterForTest(['--discover', '--listen', '0.0.0.0:7420', '--join', inviteOf('ab'), ...flags])
    const [here, there] = await Machine.pair()
    const [one, two] = await Promise.all([here.node(cluster).start(), there.node(cluster).start()])
    const outsider = await there
      .node(cluster, '--listen', '0.0.0.0:7430', '--join', inviteOf('cd'), '--log-level', 'debug')
      .start()
    for (const net of ['10.1.0', '10.2.0']) {
      for (const [index, machine] of [here, there].entries()) {
        machine.ip('address flush dev eth0')
        machine.add(`${net}.${index + 1}/24`)
      }
      await here.ask(one, `/v1/kv/shop/${net}`, 'PUT')
      await until('the write has crossed', async () =>
        (await there.ask(two, '/v1/kv')).entries?.some(({ key }: any) => key === `shop/${net}`),
      )
      await until('the link counts as local', async () => (await neighbours(here, one))[0]?.metered === false)
      expect(await neighbours(here, one)).toMatchObject([{ name: two.name, addresses: [`${net}.2:7420`] }])
    }
    expect(outsider.output).not.toMatch(/10\.[12]\.0\.\d:7420/)
  })

  test('a cloudlet that only dials out finds a full node', async () => {
    const cluster = clusterForTest(['--discover', '--join', inviteOf('ab')])
    const [here, there] = await Machine.pair()
    here.add('10.1.0.1/24')
    there.add('10.1.0.2/24')
    const full = await here.node(cluster, '--listen', '10.1.0.1:7420').start()
    const till = await there.node(cluster, '--listen', 'none', '--buckets', 'shop').start()
    await until('it has an uplink', async () => (await there.ask(till, '/v1/status')).uplink?.node)
    expect(await neighbours(there, till)).toMatchObject([{ name: full.name, relation: 'uplink' }])
  })
})
