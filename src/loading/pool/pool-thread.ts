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
  orders?: PoolOrders;
  server?: JobServer;
}

/** Where a pool thread meets the cache that the user's module builds, in any copy of the package. */
export const poolThread = threadLocal<PoolThreadState>('pool thread', () => ({
  isPoolThread: false,
}));
