/** The headers that the API gives a meaning. */

export const REQUEST_HEADERS = {
  'Coppice-Session': 'The token from the last reply, of any node. This node waits until it has that past.',
  'Coppice-Node': 'The id of the node that is meant. Any other answers 503.',
  'Idempotency-Key': 'A write that is repeated with the same key is applied once.',
  'Last-Event-ID': 'The id of the last event that was handled.',
  'If-Match': 'Versions, or *. The write is made only if the key has one of them on this node.',
  'If-None-Match': 'Versions, or *. If the key has one of them on this node, a read gets 304 and a write 412.',
}

export const REPLY_HEADERS = {
  'Coppice-Session': 'The token to send with the next request, to any node.',
  'Coppice-Api': 'The level of the API. Release 0.1.0 sends none, and ignores the parameters that it does not know.',
  'Coppice-Snapshot': 'The snapshot that was read.',
  'Coppice-Buckets': 'The buckets that a cloudlet answers for, if the prefix names no one bucket. Percent-encoded.',
  'Coppice-Window': 'The buckets that hold only what this node has written and still keeps. Percent-encoded.',
  ETag: "The key's version, for If-Match and If-None-Match.",
  'Accept-Encoding': 'The encodings that a body may have.',
  Allow: 'The methods that the path takes.',
  'Retry-After': 'In seconds.',
  'WWW-Authenticate': 'Bearer.',
}

export type RequestHeader = keyof typeof REQUEST_HEADERS
export type ReplyHeader = keyof typeof REPLY_HEADERS

/** Those of a reply that has looked at a prefix, and of one that may also have come from a snapshot. */
export const PREFIX_HEADERS: readonly ReplyHeader[] = ['Coppice-Api', 'Coppice-Buckets', 'Coppice-Window']
export const READ_HEADERS: readonly ReplyHeader[] = [...PREFIX_HEADERS, 'Coppice-Snapshot']
