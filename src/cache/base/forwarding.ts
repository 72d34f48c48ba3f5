import type { LoadContext, LoadFunction } from '../../loading/types.js';
import { requireMethods } from '../../support/validation.js';
import type { CacheStats } from '../stats.js';
import type {
  Cache,
  CacheHandle,
  ConcurrentMap,
  EntryInfo,
  GetOptions,
  Keys,
  LoadingCache,
  MemoryUsage,
  WaitOptions,
  WriteOptions,
} from '../types.js';

/**
 * A cache that passes every call to another, for a decorator to override. Each method goes
 * straight to the delegate, so overriding `put` does not change `putAll`.
 */
export abstract class ForwardingCache<K, V> implements Cache<K, V> {
  /** The cache that gets the calls. */
  protected abstract delegate(): Cache<K, V>;

  getIfPresent(key: K): V | undefined {
    return this.delegate().getIfPresent(key);
  }

  getAllPresent(keys: Keys<K>): Map<K, V> {
    return this.delegate().getAllPresent(keys);
  }

  get(key: K, load: LoadFunction<K, V>, options?: GetOptions): Promise<V> {
    return this.delegate().get(key, load, options);
  }

  getSync(key: K, load: (key: K, context: LoadContext) => V, options?: WriteOptions): V {
    return this.delegate().getSync(key, load, options);
  }

  put(key: K, value: V, options?: WriteOptions): void {
    this.delegate().put(key, value, options);
  }

  putAll(entries: Iterable<readonly [K, V]>): void {
    this.delegate().putAll(entries);
  }

  invalidate(key: K): void {
    this.delegate().invalidate(key);
  }

  invalidateAll(): void;
  invalidateAll(keys: Keys<K>): void;
  invalidateAll(...args: [] | [Keys<K>]): void {
    // An explicit `undefined` must reach the delegate as one, and not empty the cache.
    if (args.length === 0) this.delegate().invalidateAll();
    else this.delegate().invalidateAll(args[0]);
  }

  size(): number {
    return this.delegate().size();
  }

  cleanUp(): void {
    this.delegate().cleanUp();
  }

  stats(): CacheStats {
    return this.delegate().stats();
  }

  asMap(): ConcurrentMap<K, V> {
    return this.delegate().asMap();
  }

  inspect(key: K): EntryInfo | undefined {
    return this.delegate().inspect(key);
  }

  memoryUsage(): MemoryUsage {
    return this.delegate().memoryUsage();
  }

  handle(): CacheHandle<K, V> {
    return this.delegate().handle();
  }

  close(): Promise<void> {
    return this.delegate().close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** A `ForwardingCache` whose delegate is given to the constructor. */
export class SimpleForwardingCache<K, V> extends ForwardingCache<K, V> {
  readonly #delegate: Cache<K, V>;

  constructor(delegate: Cache<K, V>) {
    super();
    requireMethods(delegate, ['getIfPresent'], 'SimpleForwardingCache');
    this.#delegate = delegate;
  }

  protected delegate(): Cache<K, V> {
    return this.#delegate;
  }
}

/** A loading cache that passes every call to another, for a decorator to override. */
export abstract class ForwardingLoadingCache<K, V>
  extends ForwardingCache<K, V>
  implements LoadingCache<K, V>
{
  protected abstract override delegate(): LoadingCache<K, V>;

  override get(
    key: K,
    loadOrOptions?: LoadFunction<K, V> | WaitOptions,
    options?: GetOptions,
  ): Promise<V> {
    return typeof loadOrOptions === 'function'
      ? this.delegate().get(key, loadOrOptions, options)
      : this.delegate().get(key, loadOrOptions ?? options);
  }

  override getSync(key: K, load?: (key: K, context: LoadContext) => V, options?: WriteOptions): V {
    // Options without a function are not in the types, but a cache takes them.
    return (load ?? options) === undefined
      ? this.delegate().getSync(key)
      : this.delegate().getSync(key, load!, options);
  }

  getUnchecked(key: K, options?: WaitOptions): Promise<V> {
    return this.delegate().getUnchecked(key, options);
  }

  apply(key: K, options?: WaitOptions): Promise<V> {
    return this.delegate().apply(key, options);
  }

  getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>> {
    return this.delegate().getAll(keys, options);
  }

  refresh(key: K): Promise<void> {
    return this.delegate().refresh(key);
  }
}

/** A `ForwardingLoadingCache` whose delegate is given to the constructor. */
export class SimpleForwardingLoadingCache<K, V> extends ForwardingLoadingCache<K, V> {
  readonly #delegate: LoadingCache<K, V>;

  constructor(delegate: LoadingCache<K, V>) {
    super();
    requireMethods(delegate, ['getIfPresent', 'get'], 'SimpleForwardingLoadingCache');
    this.#delegate = delegate;
  }

  protected delegate(): LoadingCache<K, V> {
    return this.#delegate;
  }
}
