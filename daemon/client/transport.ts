export interface HttpRequest {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE'
  /** With its query. */
  readonly path: string
  readonly headers: Readonly<Record<string, string>>
  readonly body?: string | undefined
  readonly signal?: AbortSignal | undefined
  /** How long the node may stay silent. 0 is for ever. */
  readonly silenceMs: number
}

/** A reply whose head has come. Call exactly one of the methods for its body. */
export interface Reply {
  readonly status: number
  /** Takes a name in lower case. */
  header(name: string): string | undefined
  bytes(): Promise<Uint8Array>
  text(): Promise<string>
  /** The body as it comes, with a new limit on silence. Leaving the loop closes the connection. */
  chunks(silenceMs: number): AsyncIterable<Uint8Array>
  discard(): void
}

/** Carries single requests. It and its replies fail as `unreachable`, or with the reason of the request's signal. */
export interface Transport {
  send(node: string, request: HttpRequest): Promise<Reply>
  /** Breaks every connection. */
  close(): void
}

/** Which certificates to accept, in the words of node:tls. */
export interface Trust {
  readonly ca?: string | undefined
  readonly allowPartialTrustChain?: boolean
  readonly checkServerIdentity?: () => undefined
}
