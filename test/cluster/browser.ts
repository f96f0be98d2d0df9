import { type Browser, chromium } from 'playwright-core'
import type { Device } from '#daemon/replica/face'
import { findProgram } from './programs.ts'

export const CHROMIUM = process.env.CHROMIUM ?? findProgram('chromium', 'chromium-browser', 'google-chrome')

/** It resolves no name, so it can reach nothing but our own nodes. */
export function launchBrowser(): Promise<Browser> {
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ]
  return chromium.launch({
    executablePath: CHROMIUM,
    args: [...args, '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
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
