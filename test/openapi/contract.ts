import { Ajv2020 } from 'ajv/dist/2020.js'
import addFormats from 'ajv-formats'
import { expect } from 'vitest'
import type { Node } from '../cluster/harness.ts'

export interface Call {
  /** For the parameters of the path. One text stands for each. */
  at?: string | readonly string[]
  query?: Record<string, string | number | boolean>
  headers?: Record<string, string>
  /** An object goes as JSON. */
  body?: object | string
  /** Makes a change once a watch is ready. The watch is then read up to that change. */
  whenReady?: () => Promise<unknown>
}

export interface Answer {
  headers: Headers
  /** Parsed JSON, text or a Buffer. Of a watch, the data of each event up to `ready`. */
  body: any
}

/** Those that the description leaves to HTTP and to browsers. */
const PLAIN_HEADERS =
  /^(date|connection|keep-alive|transfer-encoding|cache-control|content-.*|x-content-type-options|x-accel-buffering|access-control-.*)$/

/** Calls nodes by operationId, and holds each call and its reply to the description. */
export class Contract {
  readonly operations: Map<string, any>
  readonly #ajv = new Ajv2020({ allErrors: true, allowUnionTypes: true, strictTypes: false })
  readonly #seen = new Set<string>()

  constructor(readonly document: any) {
    this.operations = new Map(
      Object.entries<object>(document.paths).flatMap(([path, methods]) =>
        Object.entries(methods).map(([method, operation]) => [operation.operationId, { ...operation, path, method }]),
      ),
    )
    addFormats.default(this.#ajv)
    this.#ajv.addSchema({ $id: 'api', $defs: closed(document.components.schemas) })
  }

  /** The replies that are no refusals, and that no call has had yet. */
  get unseen(): string[] {
    return [...this.operations]
      .flatMap(([id, { responses }]) =>
        Object.entries<any>(responses)
          .filter(([status]) => Number(status) < 400)
          .flatMap(([status, { content = { '': {} } }]) =>
            Object.keys(content).map((type) => `${id} ${status} ${type}`),
          ),
      )
      .filter((reply) => !this.#seen.has(reply))
  }

  /** What is wrong with `value`, if anything. A member that the schema does not name is wrong too. */
  faultsOf(schema: object, value: unknown): string {
    const validate = this.#ajv.compile(closed(schema))
    return validate(value) ? '' : JSON.stringify(validate.errors?.map(({ schemaPath: _, ...error }) => error))
  }

  async call(node: Node, id: string, status: number, call: Call = {}): Promise<Answer> {
    const operation = this.operations.get(id)
    expect(operation, id).toBeDefined()
    const { at = '', query = {}, body } = call
    const isJson = typeof body === 'object' && !(body instanceof Uint8Array)
    const headers = new Headers({
      ...(isJson && { 'Content-Type': 'application/json' }),
      ...node.headers,
      ...call.headers,
    })
    if (status < 400) this.#checkRequest(operation, call, headers.get('Content-Type') ?? 'text/plain')

    const search = new URLSearchParams(Object.entries(query).map(([name, value]) => [name, String(value)]))
    const parts = [at].flat()
    const path = operation.path.replace(/\{\w+\}/g, () => encodeURIComponent(parts.shift() ?? String(at)))
    const response = await fetch(`${node.api}${path}?${search}`, {
      method: operation.method.toUpperCase(),
      headers,
      body: isJson ? JSON.stringify(body) : body,
    })
    if (response.status !== status) expect.fail(`${id} answered ${response.status} ${await response.text()}`)
    return { headers: response.headers, body: await this.#checkReply(id, response, call) }
  }

  #checkRequest({ operationId, parameters, requestBody }: any, { query, headers, body }: Call, type: string): void {
    const { 'Content-Type': _, Authorization: __, ...others } = headers ?? {}
    for (const [place, given] of Object.entries({ query: query ?? {}, header: others })) {
      const declared: any[] = parameters.filter((parameter: any) => parameter.in === place)
      const properties = Object.fromEntries(declared.map(({ name, schema }) => [name, schema]))
      const required = declared.filter((parameter) => parameter.required).map(({ name }) => name)
      expect(this.faultsOf({ properties, required }, given), `the ${place} of ${operationId}`).toBe('')
    }
    if (body === undefined) expect(requestBody?.required, `${operationId} needs a body`).toBeFalsy()
    else expect(requestBody?.content, `the body of ${operationId}`).toHaveProperty([type])
    if (body === undefined || type !== 'application/json') return
    expect(this.faultsOf(requestBody.content[type].schema, body), `the body of ${operationId}`).toBe('')
  }

  async #checkReply(id: string, response: Response, { whenReady }: Call): Promise<unknown> {
    const type = response.headers.get('Content-Type')?.split(';')[0] ?? ''
    const name = `${id} ${response.status} ${type}`
    const listed = this.operations.get(id).responses[response.status]
    expect(listed, `${name} is described`).toBeDefined()
    const { headers, content } = listed.$ref
      ? this.document.components.responses[listed.$ref.split('/').at(-1)]
      : listed
    expect(
      Object.keys(headers).map((header) => header.toLowerCase()),
      `the headers of ${name}`,
    ).toEqual(expect.arrayContaining([...response.headers.keys()].filter((header) => !PLAIN_HEADERS.test(header))))
    expect(Object.keys(content ?? { '': {} }), name).toContain(type)
    this.#seen.add(name)

    if (type === 'text/event-stream') {
      const events = await eventsOf(response, whenReady)
      for (const [event, data] of events) expect(this.faultsOf(content[type]['x-events'][event], data), event).toBe('')
      return events.map(([, data]) => data)
    }
    if (type === 'application/octet-stream') {
      expect(content[type].schema, name).toEqual({ type: 'string', format: 'binary' })
      return Buffer.from(await response.arrayBuffer())
    }
    const body = type.endsWith('json') ? await response.json() : await response.text()
    if (content) expect(this.faultsOf(content[type].schema, body), name).toBe('')
    return body
  }
}

/** The description leaves replies open for later releases. This release must send only what it names. */
function closed(schema: object): any {
  const text = JSON.stringify(schema).replaceAll('#/components/schemas/', 'api#/$defs/')
  return JSON.parse(text, (_, value) => {
    if (value?.properties) return { additionalProperties: false, ...value }
    if (!value?.discriminator) return value
    // Ajv has its own meaning for that word.
    const { discriminator: _discriminator, ...rest } = value
    return rest
  })
}

async function eventsOf(response: Response, whenReady: Call['whenReady']): Promise<Array<[string, unknown]>> {
  let text = ''
  let changing: Promise<unknown> | undefined
  for await (const piece of response.body!.pipeThrough(new TextDecoderStream())) {
    text += piece
    if (!/event: ready\n.*\n.*\n\n/.test(text)) continue
    if (!whenReady || /event: ready\n[\s\S]*event: change\n.*\n.*\n\n/.test(text)) break
    changing ??= whenReady()
    await changing
  }
  return Array.from(text.matchAll(/event: (\w+)\nid: .*\ndata: (.*)\n\n/g), ([, event, data]) => [
    event!,
    JSON.parse(data!),
  ])
}
