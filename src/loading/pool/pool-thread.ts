import { getEnvironmentData, type Serializable, setEnvironmentData } from 'node:worker_threads';
import { threadLocal } from '../../threads/thread-local.js';
import type { SharedLoads } from '../claims/shared-loads.js';
import type { Job } from '../jobs.js';

/** What the pool needs to reach a cache. */
export interface PoolSetup {
  name: string;
  moduleUrl: string;
  timeoutMs: number | undefined;
  /** The cache's public handle. */
  handle: unknown;
}

/** The cache object that runs jobs on a pool thread. */
export interface JobServer {
  readonly sharedLoads: SharedLoads;
  serve(job: Job): { ending: unknown; ended(): Promise<void> }[];
  close(): Promise<void>;
}

interface PoolThreadState {
  isPoolThread: boolean;
  setup: PoolSetup | undefined;
  server?: JobServer;
  /** Called for each key of a bulk load, whose handling must not pass for a stuck loader. */
  noteProgress?: () => void;
}

/** What a supervisor tells its host once it has given up the pool in good order. */
export const RESIGNED = 'threadcache:resigned';

const SETUP_KEY = 'threadcache:pool setup';

/**
 * Gives this setup to the workers that this thread starts from now on, or stops doing so. It goes
 * in the environment data, because a preload may build the cache before any code of the pool runs.
 * Returns the setup that it replaces.
 */
export function handDownSetup(setup: PoolSetup | undefined): PoolSetup | undefined {
  const previous = getEnvironmentData(SETUP_KEY) as PoolSetup | undefined;
  setEnvironmentData(SETUP_KEY, setup as Serializable);
  return previous;
}

/**
 * Where a pool thread meets the cache that the user's module builds, in any copy of the package.
 * The supervisor counts as one too, since preloads run there as well.
 */
export const poolThread = threadLocal('pool thread', (): PoolThreadState => {
  const setup = handDownSetup(undefined);
  return { isPoolThread: setup !== undefined, setup };
});
