import { getEnvironmentData, type Serializable, setEnvironmentData } from 'node:worker_threads';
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

/** What a supervisor tells its host once it has given up the pool in good order. */
export const RESIGNED = 'threadcache:resigned';

const ORDERS_KEY = 'threadcache:pool orders';

/**
 * Gives these orders to the workers that this thread starts from now on, or stops doing so. They go
 * in the environment data, because a preload may build the cache before any code of the pool runs.
 * Returns the orders that they replace.
 */
export function handDownOrders(orders: PoolOrders | undefined): PoolOrders | undefined {
  const previous = getEnvironmentData(ORDERS_KEY) as PoolOrders | undefined;
  setEnvironmentData(ORDERS_KEY, orders as Serializable);
  return previous;
}

/**
 * Where a pool thread meets the cache that the user's module builds, in any copy of the package.
 * The supervisor counts as one too, since preloads run there as well.
 */
export const poolThread = threadLocal('pool thread', (): PoolThreadState => {
  const orders = handDownOrders(undefined);
  return { isPoolThread: orders !== undefined, orders };
});
