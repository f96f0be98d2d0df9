/**
 * The architecture, as the linter holds us to it. In each list a folder may import only those before it, and the
 * files that lie beside the folders may import them all.
 */
const LAYERS = {
  '': ['crdt', 'overlay', 'daemon', 'cli'],
  'daemon/': ['system', 'text', 'documents', 'replica', 'network', 'storage', 'client', 'dashboard', 'api', 'node'],
  'daemon/replica/': [
    'formats',
    'ports',
    'state',
    'commit',
    'collection',
    'sessions',
    'reading',
    'guards',
    'watch',
    'links',
    'devices',
    'mesh',
  ],
  'cli/': ['decoding', 'terminal', 'settings', 'calling', 'import', 'commands'],
}

const downwards = Object.entries(LAYERS).flatMap(([parent, folders]) => [
  ...folders.map((folder, index) => ({
    name: 'imports-run-one-way',
    from: { path: `^${parent}${folder}/` },
    to: { path: `^${parent}([^/]+\\.ts$|(${[...folders.slice(index + 1), 'test'].join('|')})/)` },
  })),
  { name: 'every-folder-has-its-place', from: { path: `^${parent}(?!(${folders.join('|')})/)[^/]+/` }, to: {} },
])

export default {
  forbidden: [
    { name: 'no-circles', from: {}, to: { circular: true } },
    ...downwards,
    {
      name: 'the-replica-has-one-face',
      from: { pathNot: '^daemon/replica/' },
      to: { path: '^daemon/replica/', pathNot: '^daemon/replica/(face\\.ts$|ports/|formats/)' },
    },
    { name: 'every-import-resolves', from: {}, to: { couldNotResolve: true } },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    // Imports of types count too.
    tsPreCompilationDeps: true,
    doNotFollow: 'node_modules',
    exclude: 'node_modules',
    enhancedResolveOptions: {
      exportsFields: ['exports'],
      conditionNames: ['coppice-source', 'import', 'node', 'types'],
    },
  },
}
