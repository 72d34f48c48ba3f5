import type { LoadContext, LoadFunction } from '../../loading/types.js';
import { CacheError } from '../../support/errors.js';
import { toKeyList } from '../call-arguments.js';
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
 * A base for a cache of your own. Only `getIfPresent` is required. `getAllPresent`, `putAll` and
 * `invalidateAll(keys)` call the methods for one key, `cleanUp` and `close` do nothing, and the
 * rest throw `UNSUPPORTED` until overridden.
 */
export abstract class AbstractCache<K, V> implements Cache<K, V> {
  abstract getIfPresent(key: K): V | undefined;

  getAllPresent(keys: Keys<K>): Map<K, V> {
    const present = new Map<K, V>();
    for (const key of distinct(keys, 'getAllPresent')) {
      const value = this.getIfPresent(key);
      if (value !== undefined) present.set(key, value);
    }
    return present;
  }

  get(_key: K, _load: LoadFunction<K, V>, _options?: GetOptions): Promise<V> {
    return Promise.reject(unsupported(this, 'get'));
  }

  getSync(_key: K, _load: (key: K, context: LoadContext) => V, _options?: WriteOptions): V {
    throw unsupported(this, 'getSync');
  }

  put(_key: K, _value: V, _options?: WriteOptions): void {
    throw unsupported(this, 'put');
  }

  putAll(entries: Iterable<readonly [K, V]>): void {
    for (const [key, value] of entries) this.put(key, value);
  }

  invalidate(_key: K): void {
    throw unsupported(this, 'invalidate');
  }

  invalidateAll(keys?: Keys<K>): void {
    if (arguments.length === 0) throw unsupported(this, 'invalidateAll');
    for (const key of distinct(keys, 'invalidateAll')) this.invalidate(key);
  }

  size(): number {
    throw unsupported(this, 'size');
  }

  cleanUp(): void {}

  stats(): CacheStats {
    throw unsupported(this, 'stats');
  }

  asMap(): ConcurrentMap<K, V> {
    throw unsupported(this, 'asMap');
  }

  inspect(_key: K): EntryInfo | undefined {
    throw unsupported(this, 'inspect');
  }

  memoryUsage(): MemoryUsage {
    throw unsupported(this, 'memoryUsage');
  }

  handle(): CacheHandle<K, V> {
    throw unsupported(this, 'handle');
  }

  async close(): Promise<void> {}

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/**
 * A base for a loading cache of your own. Only `getIfPresent` and `get` are required:
 * `getUnchecked`, `apply` and `getAll` call `get`.
 */
export abstract class AbstractLoadingCache<K, V>
  extends AbstractCache<K, V>
  implements LoadingCache<K, V>
{
  abstract override get(
    key: K,
    loadOrOptions?: LoadFunction<K, V> | WaitOptions,
    options?: GetOptions,
  ): Promise<V>;

  override getSync(
    _key: K,
    _load?: (key: K, context: LoadContext) => V,
    _options?: WriteOptions,
  ): V {
    throw unsupported(this, 'getSync');
  }

  getUnchecked(key: K, options?: WaitOptions): Promise<V> {
    return this.get(key, options);
  }

  apply(key: K, options?: WaitOptions): Promise<V> {
    return this.getUnchecked(key, options);
  }

  async getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>> {
    const entries = distinct(keys, 'getAll').map(
      async (key) => [key, await this.get(key, options)] as const,
    );
    return new Map(await Promise.all(entries));
  }

  refresh(_key: K): Promise<void> {
    return Promise.reject(unsupported(this, 'refresh'));
  }
}

function distinct<K>(keys: Keys<K> | undefined, method: string): K[] {
  return [...new Set(toKeyList(keys as Keys<K>, method))];
}

function unsupported(cache: object, method: string): CacheError {
  const name = cache.constructor.name || 'This cache';
  return new CacheError('UNSUPPORTED', `${name} does not support ${method}(). Override it.`);
}
