import type { SharedLoads } from '../loading/claims/shared-loads.js';
import type { PlainOptions } from '../sharing/settings.js';
import type { Store } from '../store/store.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { hasMethods, invalidOption } from '../support/validation.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { ForwardingCache } from './base/forwarding.js';
import type { Core } from './core.js';

/** The key of a cache object's method that returns its core. */
export const CORE = Symbol.for('threadcache.core');

/** What the layers built on a cache, and tests, may use of it. Not public. */
export interface Internals {
  store: Store;
  plain: PlainOptions;
  sharedLoads: SharedLoads;
  /** Zeroed words of the cache's shared memory that it never touches. */
  sharedWords: Int32Array;
  threads: ThreadTable;
  /** This thread's token in `threads`. */
  token: number;
  reportError(error: unknown, key?: unknown): void;
  /** Throws if the cache's `weigher` or `expireAfter` would refuse this entry. */
  checkEntry(key: unknown, value: unknown): void;
  /** What the builder's `tags` function gives, if there is one. */
  tagsFor(key: unknown, value: unknown): string[] | undefined;
  /** The tags of the key's entry, expired or not, if it has any. */
  tagsOfEntry(key: unknown): string[] | undefined;
}

/** Whether `internalsOf` can be asked about this. */
export function hasInternals(cache: unknown): cache is object {
  return CORE in Object(cache);
}

export function internalsOf(cache: object): Internals {
  const core = coreOf(cache);
  const { store } = core;
  return {
    store,
    plain: core.membership.settings.plain,
    sharedLoads: core.sharedLoads,
    sharedWords: store.spareWords,
    threads: store.threads,
    token: store.threads.token,
    reportError: (error, key) => core.reportError(error, key),
    checkEntry: (key, value) => core.writes.check(key, value),
    tagsFor: (key, value) => core.writes.tagsFor(key, value),
    tagsOfEntry: (key) => core.writes.tagsOfEntry(core.locate(key)),
  };
}

/** For a public function of a cache, named `caller`: the core of what it was given. */
export function requireCore(given: unknown, caller: string): Core<unknown, unknown> {
  const cache = behindForwarding(given);
  if (hasInternals(cache)) return coreOf(cache);
  if (!hasMethods(cache, ['get'])) {
    const isMemoized = typeof given === 'function' && 'cache' in given;
    const what = isMemoized ? 'a memoized function. Pass its `cache` property' : brief(given);
    throw invalidOption(`${caller} takes a cache first, not ${what}.`);
  }
  throw new CacheError(
    'UNSUPPORTED',
    `${caller} works on shared memory, which a tiered or hand-written cache does not show. Pass one from build() or attach(), or a ForwardingCache of one.`,
  );
}

export function behindForwarding(cache: unknown): unknown {
  // The brackets reach a protected member.
  return cache instanceof ForwardingCache ? behindForwarding(cache['delegate']()) : cache;
}

function coreOf(cache: object): Core<unknown, unknown> {
  return (cache as { [CORE](): Core<unknown, unknown> })[CORE]();
}
