import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

export function findProgram(...names: string[]): string | undefined {
  return names
    .flatMap((name) => (process.env.PATH ?? '').split(delimiter).map((directory) => join(directory, name)))
    .find(existsSync)
}
