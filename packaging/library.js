// The part of `npm run build` that follows tsc: the library's bundle for browsers, and its types.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { posix } from 'node:path'
import { build } from 'esbuild'

const ENTRY = 'daemon/client/index'
const BUNDLED_LICENCE = readFileSync('node_modules/parse-duration/License', 'utf8').trim()

await build({
  entryPoints: [`dist/${ENTRY}.js`],
  outfile: 'dist/browser/coppice.js',
  bundle: true,
  format: 'esm',
  platform: 'browser',
  target: 'es2022',
  minify: true,
  // Or its source condition would lead past the build.
  tsconfigRaw: {},
  footer: { js: `/*! Coppice, under the MIT licence. It includes parse-duration:\n\n${BUNDLED_LICENCE}\n*/` },
})

// The declarations that the entry reaches, with relative imports and marked as CommonJS. In that form every kind of
// module resolution can read them, and `import` and `require` see the same classes.
const modules = new Set([ENTRY])
for (const name of modules) {
  const folder = posix.dirname(name)
  const text = readFileSync(`dist/${name}.d.ts`, 'utf8').replace(/ from '(.+?)(?:\.ts)?';$/gm, (_, specifier) => {
    const target = specifier.startsWith('#') ? specifier.slice(1) : posix.join(folder, specifier)
    modules.add(target)
    return ` from './${posix.relative(folder, target)}.js';`
  })
  mkdirSync(`dist/types/${folder}`, { recursive: true })
  writeFileSync(`dist/types/${name}.d.ts`, text)
}
writeFileSync('dist/types/package.json', '{ "type": "commonjs" }\n')
writeFileSync('dist/types/index.d.mts', `export * from './${ENTRY}.js';\n`)
