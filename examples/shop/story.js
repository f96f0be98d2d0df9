import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'coppice'
import { cable } from './cable.js'
import { Till } from './till.js'

const host = process.argv[2]
const wan = cable(host, 7562, 7560)
const lan = cable(host, 7572, 7570)
const office = connect({ nodes: [`${host}:7561`], timeout: '30s' })
const gateway = connect({ nodes: [`${host}:7571`], timeout: '30s' })
const tills = [new Till(1, `${host}:7581`), new Till(2, `${host}:7591`)]
const [one, two] = tills

const read = async (db, key) => (await db.get(key))?.value
const onBoth = (work) => Promise.all(tills.map(work))

async function until(isTrue) {
  for (const deadline = Date.now() + 60_000; !(await isTrue()); await sleep(50)) {
    assert(Date.now() < deadline, `Gave up waiting for ${isTrue}`)
  }
}

async function tillsAreOnline() {
  for (const { db } of tills) {
    await until(async () =>
      (await db.status()).neighbours.some(({ name, link }) => name === 'gateway' && link === 'eager'),
    )
  }
}

await tillsAreOnline()
await office.put('cards/42', { balance: 50 })
await office.incr('stock/teapot', 8)
await until(async () => (await read(gateway, 'stock/teapot')) === 8)
await office.guard('cards')
await gateway.guard('stock')
await onBoth(({ db }) => until(async () => (await db.guardOf('cards')) && (await db.guardOf('stock'))))
assert.deepEqual(await onBoth((till) => till.topUp('teapot', 2)), ['committed', 'committed'])
console.log('The shop has 8 teapots, and each till a share of 2. Gift card 42 holds 50.')

assert.equal((await one.charge(42, 20)).outcome, 'committed')
assert.equal((await two.charge(42, 40)).outcome, 'declined')
await until(async () => (await read(two.db, 'cards/42')).balance === 30)
console.log('till-1 charges 20 to the card. till-2 tries 40, and is declined.')

wan.cut()
console.log('\nThe WAN is cut.')
const charges = await onBoth((till) => till.charge(42, 25, { timeout: '200ms' }))
for (const { outcome } of charges) assert.equal(outcome, 'pending')
console.log('Both tills charge 25 to the card, which holds 30. Both charges are pending.')

assert(await one.sell('teapot'))
assert.equal(await one.topUp('teapot', 2), 'committed')
console.log('till-1 sells a teapot, and the gateway tops its share up to 3.')

lan.cut()
console.log('\nThe tills lose the gateway too.')
let sold = 0
while (await one.sell('teapot')) sold++
assert.equal(sold, 3)
await one.order('gift wrap')
console.log(`till-1 sells ${sold} teapots and no more, though it sees ${await read(one.db, 'stock/teapot')} in stock.`)
console.log('It still takes an order for gift wrap.')

lan.heal()
await tillsAreOnline()
console.log('\nThe gateway is back.')
assert.equal(await two.topUp('teapot', 1), 'committed')
for (let left = 3; left > 0; left--) assert(await two.sell('teapot'))
const race = await onBoth(async (till) => (await till.topUp('teapot', 1)) === 'committed' && till.sell('teapot'))
assert.deepEqual(race.toSorted(), [false, true])
console.log(`till-2 sells 3. Both tills go for the last teapot, and ${tills[race.indexOf(true)].name} gets it.`)

wan.heal()
console.log('\nThe WAN is back.')
const verdicts = await onBoth(({ db }, index) => db.verdict('cards', charges[index].id, { wait: true, timeout: '60s' }))
assert.deepEqual(verdicts.map(({ outcome }) => outcome).toSorted(), ['aborted', 'committed'])
for (const [index, { outcome }] of verdicts.entries()) console.log(`The charge of ${tills[index].name} has ${outcome}.`)

const orders = []
for (const till of tills) {
  // With the till's session, the office answers only once it has all that the till has done.
  const books = connect({ nodes: [office.node], session: till.db.session, timeout: '30s' })
  for await (const { value } of books.scan(till.orders)) orders.push(value)
}
const teapots = orders.filter(({ item }) => item === 'teapot').length
const charged = orders.reduce((sum, { price = 0 }) => sum + price, 0)
const [stock, { balance }] = [await read(office, 'stock/teapot'), await read(office, 'cards/42')]
console.log(
  `The office has ${orders.length} orders: ${teapots} teapots sold and ${stock} left, ${charged} charged and ${balance} left.`,
)
assert.deepEqual([orders.length, teapots, stock, charged, balance], [11, 8, 0, 45, 5])
process.exit()
