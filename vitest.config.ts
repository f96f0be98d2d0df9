import { join } from 'node:path'
import { defineConfig } from 'vitest/config'

export default defineConfig({
  resolve: {
    alias: [{ find: /^#(crdt|overlay|daemon)\/(.*)$/, replacement: join(import.meta.dirname, '$1/$2.ts') }],
  },
  test: {
    include: ['test/**/*.test.ts'],
    // Timeouts only end a test that hangs. No test measures time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
  },
})
