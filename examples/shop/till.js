import { randomUUID } from 'node:crypto'
import { connect } from 'coppice'

/** The program of a till. It talks only to the node on its own device. */
export class Till {
  constructor(number, api) {
    this.name = `till-${number}`
    this.orders = `orders-${number}/`
    this.db = connect({ nodes: [api], timeout: '30s' })
  }

  /** For what cannot run out, a plain write will do. */
  async order(item) {
    await this.db.put(this.orders + randomUUID(), { item })
  }

  /** Asks the gateway for more of the stock. The outcome is "aborted" if less than that is free. */
  async topUp(item, amount) {
    const { outcome } = await this.db.share(`stock/${item}`, amount)
    return outcome
  }

  /** Sells one from this till's share, and asks nobody. The stock and the order change together. */
  async sell(item) {
    try {
      await this.db.take(`stock/${item}`, 1, { ops: [{ op: 'put', key: this.orders + randomUUID(), value: { item } }] })
      return true
    } catch (error) {
      if (error.code === 'no_share') return false
      throw error
    }
  }

  /** Has the head office charge a gift card. Resolves to the outcome, and to an id if that is still "pending". */
  async charge(card, price, options) {
    try {
      await this.db.transact(async (tx) => {
        const { value } = await tx.get(`cards/${card}`)
        if (value.balance < price) throw new RangeError(`The card has only ${value.balance}.`)
        tx.put(`cards/${card}`, { balance: value.balance - price })
        tx.put(this.orders + randomUUID(), { card, price })
      }, options)
      return { outcome: 'committed' }
    } catch (error) {
      if (error instanceof RangeError) return { outcome: 'declined' }
      if (error.code === 'pending') return { outcome: 'pending', id: error.problem.id }
      throw error
    }
  }
}
