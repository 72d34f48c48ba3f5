import type { Store } from '../store/store.js';
import type { ThreadTable } from '../threads/thread-table.js';
import type { Core } from './core.js';

/** The key of a cache object's method that returns its core. */
export const CORE = Symbol.for('threadcache.core');

/** What the layers built on a cache, and tests, may use of it. Not public. */
export interface Internals {
  store: Store;
  /** Zeroed words of the cache's shared memory that it never touches. */
  sharedWords: Int32Array;
  threads: ThreadTable;
  /** This thread's token in `threads`. */
  token: number;
  reportError(error: unknown, key?: unknown): void;
  /** Throws if the cache's `weigher` or `expireAfter` would refuse this entry. */
  checkEntry(key: unknown, value: unknown): void;
}

/** Whether `internalsOf` can be asked about this. */
export function hasInternals(cache: unknown): cache is object {
  return CORE in Object(cache);
}

export function internalsOf(cache: object): Internals {
  const core = (cache as { [CORE](): Core<unknown, unknown> })[CORE]();
  const { store } = core;
  return {
    store,
    sharedWords: store.spareWords,
    threads: store.threads,
    token: store.threads.token,
    reportError: (error, key) => core.reportError(error, key),
    checkEntry: (key, value) => core.writes.check(key, value),
  };
}
