/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
import type { Classes, Codec } from '../codec/types.js';
import type { LoadContext, Loader, LoadFunction } from '../loading/types.js';
import type { ByteSize, Duration } from '../support/units.js';
import type { RemovalListener, RemovalNotification } from './removals/removals.js';
import type { CacheStats } from './stats.js';

export type { ByteSize, Duration, RemovalListener, RemovalNotification };

/** Several keys: an array, a `Set` or any other iterable, but not a bare string. */
export type Keys<K> = Iterable<K> & object;

/** A clock. It is read in the middle of a cache's calls, so it must not use a cache itself. */
export interface Ticker {
  /** Milliseconds since any fixed moment, the same in every thread that uses the cache. */
  read(): number;
}

/** Tags in an array or another iterable. A bare string is refused, since it is surely a mistake. */
export type Tags = Iterable<string> & object;

/** Options of a call that stores a value. */
export interface WriteOptions {
  /** The lifetime of this write, in place of `expireAfterWrite` and `expireAfter`. */
  ttl?: Duration | undefined;
  /** What `invalidateTags` finds the entry by, in place of what the builder's `tags` would give. */
  tags?: Tags | undefined;
}

/** Options of a call that may wait for a load. */
export interface WaitOptions {
  /** Ends this caller's wait. The load goes on for the others. */
  signal?: AbortSignal | undefined;
}

/** Options of a call that loads with a function of its own. */
export interface GetOptions extends WriteOptions, WaitOptions {}

/** What `inspect` tells of an entry. */
export interface EntryInfo {
  /** Milliseconds since it was written. */
  readonly age: number;
  /** Milliseconds until it expires, or `Infinity`. */
  readonly expiresIn: number;
  /** What the weigher returned, or 1 without one. */
  readonly weight: number;
  /** The shared memory it takes, overhead included. */
  readonly bytes: number;
}

/** A cache's shared memory, in bytes. */
export interface MemoryUsage {
  /** In live entries. */
  readonly used: number;
  /** Held in all. Shared memory cannot shrink, so this never falls. */
  readonly allocated: number;
}

declare const entryTypes: unique symbol;

/**
 * An opaque reference to a cache's shared memory. Send it to another thread, in `workerData`, a
 * message or a piscina task, and pass it to `attach` there.
 */
export interface CacheHandle<K = unknown, V = unknown> {
  /** Exists only for the compiler, so that `attach` knows the types. */
  readonly [entryTypes]: readonly [key: K, value: V];
}

/** Functions cannot cross threads, so a thread that attaches brings its own. */
export interface AttachOptions<K, V> {
  /** Without one, loads run on the loader pool, or else on the thread that built the cache. */
  loader?: LoadFunction<K, V> | Loader<K, V> | undefined;
  /** Required if the cache was built with one. */
  weigher?: ((key: K, value: V) => number) | undefined;
  /** Required if the cache was built with one. */
  expireAfter?: ((key: K, value: V) => Duration) | undefined;
  /** Required if the cache was built with one. */
  tags?: ((key: K, value: V) => Tags) | undefined;
  /** Without one, removals are sent to the listener of the thread that built the cache. */
  removalListener?: RemovalListener<K, V> | undefined;
  /** Gets the errors that have no caller to throw to. */
  onError?: ((error: unknown, key: K | undefined) => void) | undefined;
  /** Required if the cache was built with one other than a `FakeTicker`. */
  ticker?: Ticker | undefined;
  /** The classes whose instances this thread reads or writes. */
  classes?: Classes | undefined;
  /** Required if the cache was built with one. */
  codec?: Codec<V> | undefined;
}

/**
 * A cache in shared memory. Keys are compared by structure, and each read returns a copy of its
 * own. Every method is safe to call from any number of threads at once.
 */
export interface Cache<K, V> {
  /** The value of `key`, or `undefined`. Never loads an absent key. */
  getIfPresent(key: K): V | undefined;

  /** The entries that are present, under the caller's own keys and in the order asked. */
  getAllPresent(keys: Keys<K>): Map<K, V>;

  /**
   * The value of `key`. If it is absent, `load` runs on this thread, unless a load of that key is
   * already running on any thread: then this call gets that one's value or error.
   */
  get(key: K, load: LoadFunction<K, V>, options?: GetOptions): Promise<V>;

  /** Like `get`, but blocks this thread. `load` must be synchronous. */
  getSync(key: K, load: (key: K, context: LoadContext) => V, options?: WriteOptions): V;

  /** Stores `value`. The result of a load of `key` that is running is then not stored. */
  put(key: K, value: V, options?: WriteOptions): void;

  /** Stores each pair, as `put` does. */
  putAll(entries: Iterable<readonly [K, V]>): void;

  /** Removes `key`. The result of a load of `key` that is running is then not stored. */
  invalidate(key: K): void;

  /** Removes every entry. */
  invalidateAll(): void;
  /** Removes these keys. */
  invalidateAll(keys: Keys<K>): void;

  /** The number of entries. It may count expired ones until `cleanUp()`. */
  size(): number;

  /** Removes and reports everything that has expired. */
  cleanUp(): void;

  /** A snapshot, summed over all threads. All zero without `recordStats()`. */
  stats(): CacheStats;

  /** A live view of the entries, with atomic operations. */
  asMap(): ConcurrentMap<K, V>;

  /** The age, lifetime and size of an entry. Does not count as a read. */
  inspect(key: K): EntryInfo | undefined;

  /** How much shared memory the cache uses and holds. */
  memoryUsage(): MemoryUsage;

  /** What another thread passes to `attach` to use this cache. */
  handle(): CacheHandle<K, V>;

  /**
   * Ends this object alone: its later calls throw `CLOSED`, and other threads carry on. Optional,
   * since an idle cache never keeps a thread alive.
   */
  close(): Promise<void>;

  /** Calls `close()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** A cache that loads what is absent, once per key in the whole process. */
export interface LoadingCache<K, V> extends Cache<K, V> {
  /** The value of `key`, loaded if absent. Rejects with the loader's own error. */
  get(key: K, options?: WaitOptions): Promise<V>;
  /** The value of `key`, loaded by `load` on this thread if absent. */
  get(key: K, load: LoadFunction<K, V>, options?: GetOptions): Promise<V>;

  /**
   * The value of `key`, blocking until it is there, whichever thread loads it. Throws
   * `WOULD_BLOCK` if the value depends on this thread's event loop.
   */
  getSync(key: K): V;
  /** The value of `key`, loaded by the synchronous `load` on this thread if absent. */
  getSync(key: K, load: (key: K, context: LoadContext) => V, options?: WriteOptions): V;

  /** Guava's other name for `get(key)`. */
  getUnchecked(key: K, options?: WaitOptions): Promise<V>;

  /** Guava's other name for `get(key)`. */
  apply(key: K, options?: WaitOptions): Promise<V>;

  /**
   * The values of `keys`, in the order asked and without duplicates. The absent ones go to one
   * `loadAll`, or are loaded side by side.
   */
  getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>>;

  /**
   * Reloads `key`, while reads go on getting the old value. Resolves when the reload has ended.
   * Never rejects: a failure keeps the old value and goes to `onError`.
   */
  refresh(key: K): Promise<void>;
}

/** What a `Map` iterates with, whose name depends on the version of TypeScript. */
export type ViewIterator<T> = ReturnType<Map<T, unknown>['keys']>;

/**
 * A cache seen as a `Map`. It never loads, and counts no hits or misses. Each operation on one key
 * is atomic across threads. Functions passed in run outside any lock, and run again if another
 * thread wrote first. Iteration sees an entry that is present throughout exactly once.
 */
export interface ConcurrentMap<K, V> extends Iterable<[K, V]> {
  /** The number of entries. */
  readonly size: number;
  readonly [Symbol.toStringTag]: string;

  /** The value of `key`, or `undefined`. */
  get(key: K): V | undefined;
  /** Whether `key` is present. Does not count as access. */
  has(key: K): boolean;
  /** Stores `value`. */
  set(key: K, value: V, options?: WriteOptions): this;
  /** Removes `key`, and says whether it was present. */
  delete(key: K): boolean;
  /** Removes every entry. */
  clear(): void;

  keys(): ViewIterator<K>;
  values(): ViewIterator<V>;
  entries(): ViewIterator<[K, V]>;
  [Symbol.iterator](): ViewIterator<[K, V]>;
  forEach(visit: (value: V, key: K, map: ConcurrentMap<K, V>) => void, thisArg?: unknown): void;

  /** Stores `value` if `key` is absent. Returns the value that was present. */
  putIfAbsent(key: K, value: V, options?: WriteOptions): V | undefined;

  /** Stores `value` if `key` is present. Returns the previous value. */
  replace(key: K, value: V): V | undefined;
  /** Stores `value` if the present one is structurally equal to `expected`. */
  replace(key: K, expected: V, value: V): boolean;

  /** Removes `key`. Returns the previous value. */
  remove(key: K): V | undefined;
  /** Removes `key` if its value is structurally equal to `expected`. */
  remove(key: K, expected: V): boolean;

  /**
   * Stores and returns what `remap` returns. `undefined` removes the entry. With a `ttl`, a new entry
   * gets it and a present one keeps its deadline. Without, the cache's own lifetime starts again.
   */
  compute(
    key: K,
    remap: (key: K, oldValue: V | undefined) => V | undefined,
    options?: WriteOptions,
  ): V | undefined;

  /** Returns the present value, or else stores and returns what `create` returns. */
  computeIfAbsent(key: K, create: (key: K) => V, options?: WriteOptions): V;
  /** The same, where `undefined` from `create` stores nothing. */
  computeIfAbsent(key: K, create: (key: K) => V | undefined, options?: WriteOptions): V | undefined;

  /** If `key` is present, stores and returns what `remap` returns. `undefined` removes it. */
  computeIfPresent(key: K, remap: (key: K, oldValue: V) => V | undefined): V | undefined;

  /**
   * Stores `value` if `key` is absent, or else what `combine` returns. Returns the new value. With a
   * `ttl`, a new entry gets it and a present one keeps its deadline. Without, the cache's own
   * lifetime starts again.
   */
  merge(key: K, value: V, combine: (oldValue: V, value: V) => V, options?: WriteOptions): V;
  /** The same, where `undefined` from `combine` removes the entry. */
  merge(
    key: K,
    value: V,
    combine: (oldValue: V, value: V) => V | undefined,
    options?: WriteOptions,
  ): V | undefined;
}
