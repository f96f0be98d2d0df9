import { type Browser, chromium } from 'playwright-core'
import type { Device } from '#daemon/replica/face'
import { findProgram } from './programs.ts'

export const CHROMIUM = process.env.CHROMIUM ?? findProgram('chromium', 'chromium-browser', 'google-chrome')

/** A name for loopback. A page from there is no secure context, as one from 127.0.0.1 would be. */
export const INSECURE_HOST = 'insecure.test'

/** It resolves no other name, so it can reach nothing but our own nodes, at 127.0.0.1 and at `host`. */
export function launchBrowser(host = '127.0.0.1', { keepsLeftPages = false } = {}): Promise<Browser> {
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ]
  const rules = [`MAP ${INSECURE_HOST} 127.0.0.1`, 'MAP * ~NOTFOUND', 'EXCLUDE 127.0.0.1', `EXCLUDE ${host}`]
  return chromium.launch({
    executablePath: CHROMIUM,
    ignoreDefaultArgs: keepsLeftPages ? ['--disable-back-forward-cache'] : [],
    args: [...args, `--host-resolver-rules=${rules.join(', ')}`],
  })
}

/** A healthy cloudlet, as `/v1/devices` lists it. */
export function device(name: string, differences: Partial<Device> = {}): Device {
  return {
    id: `id-${name}`,
    name,
    region: 'lyon',
    role: 'cloudlet',
    buckets: ['shop'],
    sendOnly: [],
    version: '0.1.0',
    outdated: false,
    online: true,
    lastSeen: new Date().toISOString(),
    via: 'hub-1',
    undelivered: 0,
    warnings: [],
    ...differences,
  }
}
