import type { Duration, Tags, WriteOptions } from '../../cache/types.js';

/** Options of `memoize`, `memoizeSync` and `memoizeTry`. */
export interface MemoizeOptions<Args extends unknown[]> {
  /**
   * Tells this function's entries from others in the same cache. Required unless the target is a
   * builder: bundlers rename functions, so `fn.name` is not safe.
   */
  name?: string | undefined;
  /** How long a result is remembered, in place of the cache's own lifetime. */
  ttl?: Duration | undefined;
  /** Returns the tags of a call's result, for `invalidateTags`, in place of the cache's own. */
  tags?: ((...args: Args) => Tags) | undefined;
  /** Returns what identifies a call, in place of its arguments. Any valid key will do. */
  key?: ((...args: Args) => unknown) | undefined;
}

/** What `memoize` can keep results in: a cache, a tiered cache, or an object of your own. */
export interface MemoizeTarget {
  get(key: unknown[], load: () => unknown, options: WriteOptions): unknown;
  invalidate(key: unknown[]): unknown;
}

/** What `memoizeSync` and `memoizeTry` can keep results in. */
export interface MemoizeSyncTarget {
  getSync(key: unknown[], load: () => unknown, options: WriteOptions): unknown;
  invalidate(key: unknown[]): unknown;
}

/** A function that remembers its results. */
export interface Memoized<
  Args extends unknown[],
  Result,
  Target extends Pick<MemoizeTarget, 'invalidate'>,
> {
  (...args: Args): Result;
  /** Forgets the result for these arguments. Returns what the cache's `invalidate` returns. */
  invalidate(...args: Args): ReturnType<Target['invalidate']>;
  /** Where the results are kept, each under `[name, ...args]`. */
  readonly cache: Target;
}

/** What a function from `memoizeTry` returns. */
export type TryResult<T> = { ok: true; value: T } | { ok: false; error: unknown };
