import { workerData } from 'node:worker_threads';
import { threadLocal } from '../../threads/thread-local.js';
import type { Store } from '../../store/store.js';
import type { Flight } from '../flight.js';
import type { Job } from '../jobs.js';

/** What the pool needs to reach a cache. */
export interface PoolOrders {
  name: string;
  moduleUrl: string;
  timeoutMs: number | undefined;
  /** The cache's public handle. */
  handle: unknown;
}

/** The cache object that runs jobs on a pool thread. */
export interface JobServer {
  readonly store: Store;
  serve(job: Job): Pick<Flight<never, unknown>, 'ending' | 'ended'>[];
  close(): Promise<void>;
}

interface PoolThreadState {
  isPoolThread: boolean;
  orders: PoolOrders | undefined;
  server?: JobServer;
}

/**
 * How a pool's threads are started, its supervisor too. The orders go in `workerData`, because a
 * preload may build the cache before any code of the pool has run.
 */
export function poolThreadOptions(orders: PoolOrders): { workerData: object; argv: string[] } {
  return { workerData: { threadcachePool: orders }, argv: process.argv.slice(2) };
}

/** Where a pool thread meets the cache that the user's module builds, in any copy of the package. */
export const poolThread = threadLocal('pool thread', (): PoolThreadState => {
  const orders = (workerData as { threadcachePool?: PoolOrders } | null)?.threadcachePool;
  return { isPoolThread: orders !== undefined, orders };
});
