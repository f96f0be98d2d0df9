import { join } from 'node:path'
import ts from 'typescript'
import { expect, test } from 'vitest'
import { CODE_BLOCK, ROOT, readPage } from './pages.ts'

/** Inside the package, so that it can import the package by name. It is never written. */
const FILE = join(ROOT, 'signatures.ts')

/** Assignability alone would overlook an optional member or parameter that one side lacks. */
const COMPARISON = `
  import type * as real from 'coppice'
  type Public<T> = T extends { close(): void } ? Pick<T, keyof T> : T
  type Spelt<T> = T extends (...args: infer A) => infer R ? [A, A['length'], Public<R>] : T
  type Members<T> = T extends object ? { [K in keyof T]-?: [K, Spelt<T[K]>] }[keyof T] : T
  type Whole<T> = [Spelt<Public<T>>, Members<T>]
  type Same<A, B> = [Whole<A>, Whole<B>] extends [Whole<B>, Whole<A>] ? true : false`

function compile(text: string): { problems: string[]; exported: string[] } {
  const options = {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    types: [],
    lib: ['lib.es2022.d.ts'],
  }
  const host = ts.createCompilerHost(options)
  const { readFile } = host
  host.readFile = (path) => (path === FILE ? text : readFile(path))
  const program = ts.createProgram([FILE], options, host)
  const source = program.getSourceFile(FILE)!
  const checker = program.getTypeChecker()
  const library = checker.getSymbolAtLocation(source.statements.find(ts.isImportDeclaration)!.moduleSpecifier)!
  return {
    problems: [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)].map(
      ({ start = 0, messageText }) =>
        `${text.slice(start).split('\n')[0]}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
    ),
    exported: checker.getExportsOfModule(library).map(({ name }) => name),
  }
}

test("the library's page declares all that the package exports, with the real types", () => {
  const declared = Array.from(readPage('docs/library.md').matchAll(CODE_BLOCK))
    .flatMap(([, language, text]) => (language === 'ts' ? text : []))
    .join('\n')
    .replace(/^(?=function|class)/gm, 'declare ')
    // The real ones have an overload without T, and TypeScript infers from overloads in another way.
    .replace(/^ {2}(get|read)<T>.*$/gm, '$&\n$&')
    .replace(/^ {2}list<T>\(prefix: .*$/gm, '$&\n$&')
  const names = Array.from(declared.matchAll(/^(?:declare )?(interface|type|class|function) (\w+)/gm))
  const claims = names.map(([, kind, name]) => {
    const of = kind === 'function' ? 'typeof ' : ''
    return `const same${name}: Same<${of}${name}, ${of}real.${name}> = true`
  })
  const { problems, exported } = compile([COMPARISON, declared, ...claims].join('\n'))
  expect(problems).toEqual([])
  expect(names.map(([, , name]) => name).sort()).toEqual(exported.sort())
})
