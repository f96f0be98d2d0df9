import { afterAll, onTestFinished } from 'vitest'
import { Cluster } from './harness.ts'

/** A cluster that ends with the running test. */
export function clusterForTest(flags: string[] = []): Cluster {
  const cluster = new Cluster(flags)
  onTestFinished(() => cluster.close())
  return cluster
}

/** A cluster that the tests of one file share. */
export function clusterForFile(flags: string[] = []): Cluster {
  const cluster = new Cluster(flags)
  afterAll(() => cluster.close())
  return cluster
}
