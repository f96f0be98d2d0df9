import { once } from 'node:events'
import { get, type IncomingMessage } from 'node:http'
import { expect, onTestFinished } from 'vitest'
import { type Node, until } from './harness.ts'

/** A watch over plain HTTP, which ends with its test. */
export class Events {
  isOver = false
  #text = ''

  static async open(node: Node, query: string, headers = node.headers): Promise<Events> {
    const request = get(`${node.api}/v1/watch?${query}`, { headers })
    onTestFinished(() => void request.destroy())
    const [response] = (await once(request, 'response')) as [IncomingMessage]
    expect(response.statusCode).toBe(200)
    const events = new Events()
    response.on('data', (chunk) => (events.#text += chunk)).on('error', () => {})
    response.on('close', () => (events.isOver = true))
    return events
  }

  /** The data of the next event, which must be of this type. */
  async next(type: string): Promise<any> {
    const [whole, found, data] = await until(`a ${type} comes`, () =>
      /event: (\w+)\nid: .*\ndata: (.*)\n\n/.exec(this.#text),
    )
    this.#text = this.#text.slice(this.#text.indexOf(whole) + whole.length)
    expect(found).toBe(type)
    return JSON.parse(data!)
  }
}
