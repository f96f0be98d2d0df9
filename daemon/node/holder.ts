/** Who this node is as the holder of seats and shares: its id, its device, and how often it has lost data. */

import { createHash } from 'node:crypto'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import type { Holder } from '../replica/ports/environment.ts'
import type { Manifest } from '../storage/manifest.ts'
import { newId } from './environment.ts'

/**
 * What tells this device from another that runs a copy of its card, the most lasting first. They are hashes, since the
 * manifest goes into backups.
 */
export function hardwareMarks(sys = '/sys'): string[] {
  const cards = attempt(() => readdirSync(`${sys}/class/net`).sort()) ?? []
  const read = (path: string): string => attempt(() => readFileSync(`${sys}/${path}`, 'latin1').trim()) ?? ''
  // An address of type 0 is the card's own. One without a device is made by software.
  const isBuiltIn = (card: string): boolean =>
    existsSync(`${sys}/class/net/${card}/device`) && read(`class/net/${card}/addr_assign_type`) === '0'
  return [
    read('firmware/devicetree/base/serial-number'),
    ...cards.filter(isBuiltIn).map((card) => read(`class/net/${card}/address`)),
    read('class/dmi/id/product_uuid'),
  ]
    .filter((mark) => /[1-9a-z]/i.test(mark))
    .map((mark) => digest(mark, 16))
}

/** A node keeps the mark of its first start for as long as the device shows it, whatever else is plugged in. */
export function chooseMark(stored: string | undefined, marks: readonly string[]): string {
  return stored === '' || (stored !== undefined && marks.includes(stored)) ? stored : (marks[0] ?? '')
}

export class DeviceHolder implements Holder {
  name: string
  readonly run = newId().slice(0, 8)

  constructor(
    private readonly manifest: Pick<Manifest, 'id' | 'holderSalt'>,
    private readonly mark: string,
    private readonly saveSalt: (salt: string) => void,
  ) {
    this.name = this.#nameWith(manifest.holderSalt ?? '')
  }

  renew(): void {
    const salt = newId()
    this.name = this.#nameWith(salt)
    this.saveSalt(salt)
  }

  #nameWith(salt: string): string {
    return `${this.manifest.id}-${digest(JSON.stringify([this.mark, salt]), 10)}`
  }
}

function digest(text: string, length: number): string {
  return createHash('sha256').update(text).digest('hex').slice(0, length)
}

/** A file that this user may not read is no mark. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
