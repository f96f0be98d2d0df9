/**
 * Runs the README's examples: `tsx test/readme.ts DIRECTORY`, where the package is installed, with `coppice` on
 * the path. They use fixed ports and listen on every address, so run it in a new network namespace.
 */
import { deepStrictEqual, ok } from 'node:assert'
import { type ChildProcess, execFileSync, spawn } from 'node:child_process'
import { mkdtempSync, readFileSync } from 'node:fs'
import { networkInterfaces } from 'node:os'
import { join } from 'node:path'
import { until } from '../cli/local-node.ts'

deepStrictEqual(Object.keys(networkInterfaces()), [], 'This must run in a new network namespace: unshare --net')
execFileSync('ip', ['link', 'set', 'lo', 'up'])

const cwd = process.argv[2]!
const blocks = [
  ...readFileSync(join(import.meta.dirname, '../README.md'), 'utf8').matchAll(/^```(sh|js)\n([\s\S]*?)^```/gm),
]
const daemons: ChildProcess[] = []
let commands = 0

/** A line's comment says which device it runs on, and what it prints. */
function device(second: boolean): NodeJS.ProcessEnv {
  const home = mkdtempSync(join(cwd, 'device-'))
  return {
    ...process.env,
    XDG_DATA_HOME: home,
    XDG_STATE_HOME: home,
    ...(second && { COPPICE_LISTEN: '127.0.0.2:7430', COPPICE_API: '127.0.0.2:7431' }),
  }
}

async function stopAll(): Promise<void> {
  for (const daemon of daemons) daemon.kill()
  await until('the daemons have stopped', () =>
    daemons.every(({ exitCode, signalCode }) => exitCode !== null || signalCode !== null),
  )
}

try {
  for (const [, language, text = ''] of blocks) {
    // The JavaScript example goes on with the nodes of the block before it.
    if (language === 'js') {
      const printed = execFileSync(process.execPath, ['--input-type=module'], {
        cwd,
        input: text,
        encoding: 'utf8',
        timeout: 30_000,
      })
      deepStrictEqual(
        printed.trim().split('\n'),
        Array.from(text.matchAll(/\/\/ prints (.*)/g), ([, expected]) => expected),
      )
      continue
    }
    await stopAll()
    const devices = [device(false), device(true)]
    let invite = ''
    // The npm commands are what CI itself runs.
    for (const line of text.split('\n').filter((each) => /^(coppice|curl) /.test(each))) {
      const [words = '', comment = ''] = line.split(/ +# /)
      const [command, env] = [words.replace('<invite>', invite), devices[Number(comment.startsWith('second'))]]
      console.log(`$ ${line}`)
      commands++
      if (command.startsWith('coppice start')) {
        const daemon = spawn('bash', ['-c', `exec ${command.replace(/ &$/, '')}`], {
          cwd,
          env,
          stdio: ['ignore', 'inherit', 'pipe'],
        })
        let log = ''
        daemon.stderr.on('data', (chunk) => {
          log += chunk
        })
        daemons.push(daemon)
        await until('it is ready', () => log.includes(command.includes('--join') ? 'neighbour joined' : 'serving'))
        continue
      }
      const run = () => execFileSync('bash', ['-c', command], { cwd, env, encoding: 'utf8', timeout: 30_000 }).trim()
      const expected = /prints "(.*)"/.exec(comment)?.[1]
      const printed = run()
      if (command === 'coppice invite') invite = printed
      if (expected) ok(printed.includes(expected), `${line}\nprinted: ${printed}`)
    }
  }
  ok(commands > 10, 'The README has lost its examples.')
} finally {
  await stopAll()
}
