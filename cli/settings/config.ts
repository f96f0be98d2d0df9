import { hostname } from 'node:os'
import { dirname, resolve } from 'node:path'
import { quote } from '#crdt/errors'
import { type Scope, toScope } from '#crdt/scope'
import {
  type Endpoint,
  type HostPort,
  isLoopback,
  isWildcard,
  parseAddress,
  parseEndpoint,
} from '#daemon/network/address'
import { type Config, LOG_LEVELS } from '#daemon/node/config'
import { Failure } from '#daemon/system/failure'
import { DURATION_HINT, parseDuration, parseSize } from '#daemon/text/units'
import { readSecret, readText } from '../terminal/input.ts'
import { defaultDirectory } from '../terminal/places.ts'
import { SETTINGS, type Setting, type SettingName, variableOf } from './settings.ts'
import { readTls } from './tls.ts'

export type Flags = Partial<Record<SettingName | 'config', string | string[] | boolean>>

/** Reads a setting's text, or says what it should have been. */
type Kind<T> = readonly [parse: (text: string) => T | undefined, wanted: string]

const listenAddress: Kind<HostPort> = [
  (text) => parseAddress(text.replace(/^https?:\/\/|\/$/g, '')),
  'HOST:PORT, such as 127.0.0.1:7420',
]
const dialAddress: Kind<Endpoint> = [
  (text) => {
    const address = parseEndpoint(text)
    return address && address.port > 0 && !isWildcard(address.host) ? address : undefined
  },
  'a HOST:PORT that can be dialled, such as gateway.lan:7420, or a URL such as wss://hub.example.com, without a password or query',
]
const origin: Kind<string> = [
  (text) => (/^https?:\/\/[^/?#@*]+\/?$/i.test(text) && URL.canParse(text) ? new URL(text).origin : undefined),
  'an origin such as https://kiosk.example.com or http://localhost:8080, without a path or a wildcard',
]
const label: Kind<string> = [
  (text) => (/^[^\p{Cc}]{1,128}$/u.test(text) ? text : undefined),
  '1 to 128 characters on one line',
]
const anyText: Kind<string> = [(text) => text || undefined, 'some text']
const secret: Kind<string> = [
  (text) => (/^[\x21-\x7e]+$/.test(text) ? text : undefined),
  'printable ASCII without spaces',
]
const toggle: Kind<boolean> = [(text) => ({ true: true, 1: true, false: false, 0: false })[text], 'true or false']
const period: Kind<number> = [(text) => parseDuration(text) || undefined, `${DURATION_HINT}, above zero`]
const size: Kind<number> = [(text) => parseSize(text) || undefined, 'a size such as 64MiB, above zero']
const level: Kind<Config['logLevel']> = [
  (text) => LOG_LEVELS.find((each) => each === text),
  `one of ${LOG_LEVELS.join(', ')}`,
]

/** A flag beats the environment, which beats the file. */
export async function loadConfig(flags: Flags, env: NodeJS.ProcessEnv): Promise<Config> {
  const path = typeof flags.config === 'string' ? flags.config : env.COPPICE_CONFIG
  const file = path ? await readConfigFile(path) : {}

  function all<T>(name: SettingName, [parse, wanted]: Kind<T>): T[] {
    const { fallback, many }: Setting = SETTINGS[name]
    const sources = [
      [`--${name}`, flags[name]],
      [variableOf(name), env[variableOf(name)] || undefined],
      [`"${name}" in ${path}`, file[name]],
      ['the default', fallback],
    ] as const
    const [source, given = []] = sources.find(([, value]) => value !== undefined) ?? []
    const texts = [given].flat().flatMap((value) =>
      many
        ? String(value)
            .split(',')
            .map((part) => part.replace(/^[ \t]+|[ \t]+$/g, ''))
        : String(value),
    )
    if (!many && texts.length > 1) throw new Failure('usage', `${source} takes one value, not a list.`)
    return texts.map((text) => {
      const value = parse(text)
      if (value !== undefined) return value
      throw new Failure('usage', `${source} must be ${wanted}${name === 'api-token' ? '' : `, not ${quote(text)}`}.`)
    })
  }
  const optional = <T>(name: SettingName, kind: Kind<T>): T | undefined => all(name, kind)[0]
  const one = <T>(name: SettingName, kind: Kind<T>): T => all(name, kind)[0] as T

  const fromFile = (name: SettingName): Promise<string> | undefined => {
    const path = optional(name, anyText)
    return path === undefined ? undefined : readSecret(path)
  }
  const [cert, key] = [optional('tls-cert', anyText), optional('tls-key', anyText)]
  if (!cert !== !key) throw new Failure('usage', 'TLS needs both --tls-cert and --tls-key.')
  const tlsFiles = cert && key ? { cert, key } : undefined
  const buckets = (name: SettingName): Scope => {
    const names = all(name, [(text) => text || undefined, 'names separated by single commas'])
    return names.length > 0 ? toScope(names) : undefined
  }
  const config: Config = {
    dir: optional('dir', anyText) ?? defaultDirectory(),
    listen: one('listen', anyText) === 'none' ? undefined : one('listen', listenAddress),
    announce: all('announce', dialAddress).slice(0, 8),
    listenWs: optional('listen-ws', [listenAddress[0], 'HOST:PORT, such as 127.0.0.1:7422']),
    metered: optional('metered', toggle) ?? false,
    discover: optional('discover', toggle) ?? false,
    api: one('api', listenAddress),
    apiToken: optional('api-token', secret) ?? (await fromFile('api-token-file')),
    allowedOrigins: all('allow-origin', origin),
    tls: tlsFiles && (await readTls(tlsFiles)),
    tlsFiles,
    join: optional('join', anyText) ?? (await fromFile('join-file')),
    peers: all('peer', dialAddress),
    name: optional('name', label) ?? hostname(),
    region: one('region', label),
    logRetentionMs: one('log-retention', period),
    logMaxBytes: one('log-max-size', size),
    tombstoneRetentionMs: one('tombstone-retention', period),
    retryWindowMs: one('retry-window', period),
    verdictRetentionMs: one('verdict-retention', period),
    deviceMark: optional('device-mark', anyText),
    buckets: buckets('buckets'),
    sendOnly: buckets('send-only'),
    gateway: optional('gateway', toggle) ?? false,
    keepMs: optional('keep', [parseDuration, DURATION_HINT]),
    keepBytes: optional('keep-size', size),
    newIdentity: optional('new-identity', toggle) ?? false,
    logLevel: one('log-level', level),
  }
  if (!isLoopback(config.api.host) && config.apiToken === undefined) {
    throw new Failure(
      'usage',
      'Anybody could use an API that is not on loopback. Set --api-token, or keep --api on 127.0.0.1.',
    )
  }
  if (config.announce.some(({ url }) => url) && !config.listenWs) {
    throw new Failure(
      'usage',
      'Nothing would serve the URL in --announce. Add --listen-ws HOST:PORT for the proxy to reach.',
    )
  }
  if (config.gateway && !config.listen && !config.listenWs) {
    throw new Failure('usage', 'No cloudlet could reach this gateway. Give it --listen HOST:PORT.')
  }
  if (config.apiToken !== undefined && !secret[0](config.apiToken)) {
    throw new Failure('usage', `The API token must be ${secret[1]}.`)
  }
  return config
}

async function readConfigFile(path: string): Promise<Flags> {
  const { parse: parseToml, TomlError } = await import('smol-toml')
  let table: Record<string, unknown>
  try {
    table = parseToml(await readText(path, 2 ** 20))
  } catch (error) {
    if (!(error instanceof TomlError)) throw error
    // Only the first line: the rest quotes the file, which may hold secrets.
    throw new Failure(
      'usage',
      `${path}, line ${error.line}: ${error.message.split('\n')[0]}. Correct it; text needs quotes.`,
    )
  }
  const flags: Flags = {}
  for (const [given, value] of Object.entries(table)) {
    const name = given.toLowerCase().replaceAll('_', '-')
    if (!Object.hasOwn(SETTINGS, name)) {
      throw new Failure(
        'usage',
        `${path} has the unknown setting ${quote(given)}. "coppice start --help" lists the names.`,
      )
    }
    if ([value].flat().some((item) => typeof item === 'object')) {
      throw new Failure('usage', `"${given}" in ${path} must be text in quotes.`)
    }
    flags[name as SettingName] = [value]
      .flat()
      .map((item) => (/^dir$|^tls-|-file$/.test(name) ? resolve(dirname(path), String(item)) : String(item)))
  }
  return flags
}
