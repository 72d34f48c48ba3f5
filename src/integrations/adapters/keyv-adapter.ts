import { requireMethods } from '../../support/validation.js';
import type { Cache } from '../../cache/types.js';

/** A store in the shape of Keyv 5, which Keyv 6 accepts too. It also has the optional methods. */
export interface KeyvStore {
  readonly opts: Record<string, unknown>;
  /** Set by the Keyv that uses this store. */
  namespace?: string | undefined;
  get<Value>(key: string): Promise<Value | undefined>;
  set(key: string, value: unknown, ttlMs?: number): Promise<boolean>;
  delete(key: string): Promise<boolean>;
  clear(): Promise<void>;
  on(event: string, listener: (...args: unknown[]) => void): this;
}

/**
 * A store for `new Keyv({ store })`, and so for cache-manager, that keeps its entries in `cache`.
 * Make one for each Keyv: any number of them, on any threads, can share a cache.
 *
 * @example
 * const keyv = new Keyv({ store: keyvStore(CacheBuilder.newBuilder().shared('keyv').build()) });
 */
export function keyvStore<V>(cache: Cache<string, V> | Cache<unknown, V>): KeyvStore {
  requireMethods(cache, ['getIfPresent', 'put', 'asMap'], 'keyvStore');
  return new CacheAsKeyvStore(cache as Cache<string, V>);
}

/** It has no `disconnect`: the cache is its builder's to close, and keeps no thread alive. */
class CacheAsKeyvStore<V> implements KeyvStore {
  // Keyv 5 offers iteration only if the store's URL mentions a database that it knows can iterate.
  readonly opts = { url: 'threadcache: iterable, like sqlite' };
  namespace: string | undefined = undefined;

  private isForKeyv6 = false;

  constructor(private readonly cache: Cache<string, V>) {}

  /** Keyv 6 asks this of a store that it is given, and Keyv 5 does not. Nothing else tells them apart. */
  get capabilities(): undefined {
    this.isForKeyv6 = true;
    return undefined;
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    return this.cache.getIfPresent(this.cacheKey(key)) as Value | undefined;
  }

  async getMany(keys: string[]): Promise<unknown[]> {
    return keys.map((key) => this.cache.getIfPresent(this.cacheKey(key)));
  }

  async set(key: string, value: unknown, ttlMs?: number): Promise<boolean> {
    // To Keyv, a lifetime of zero means none, and a negative one is already over.
    if (ttlMs !== undefined && ttlMs < 0) this.cache.invalidate(this.cacheKey(key));
    else this.cache.put(this.cacheKey(key), value as V, ttlMs ? { ttl: ttlMs } : undefined);
    return true;
  }

  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  async has(key: string): Promise<boolean> {
    return this.cache.asMap().has(this.cacheKey(key));
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  async delete(key: string): Promise<boolean> {
    return this.cache.asMap().delete(this.cacheKey(key));
  }

  /** Keyv 5 expects one answer for all the keys, and Keyv 6 one for each. */
  async deleteMany(keys: string[]): Promise<boolean | boolean[]> {
    const results = await Promise.all(keys.map((key) => this.delete(key)));
    return this.isForKeyv6 ? results : results.every(Boolean);
  }

  async clear(): Promise<void> {
    const prefix = prefixOf(this.namespace);
    for (const key of this.cache.asMap().keys()) {
      if (hasPrefix(key, prefix)) this.cache.invalidate(key);
    }
  }

  async *iterator(namespace = this.namespace): AsyncGenerator<[string, unknown], void> {
    const prefix = prefixOf(namespace);
    for (const [key, value] of this.cache.asMap()) {
      if (hasPrefix(key, prefix)) yield [key.slice(prefix.length), value];
    }
  }

  /** There is no connection to fail, so no event is ever emitted. */
  on(): this {
    return this;
  }

  private cacheKey(key: string): string {
    return prefixOf(this.namespace) + key;
  }
}

/**
 * Keyv's own prefix will not do. It is optional, Keyv 6 leaves it to the store, and it cannot tell
 * the namespace 'a:b' from a key of 'a' that starts with 'b:'.
 */
function prefixOf(namespace = ''): string {
  return `${namespace.replace(/[%:]/g, encodeURIComponent)}:`;
}

/** The cache may hold other entries too, under keys of any type. */
function hasPrefix(key: unknown, prefix: string): boolean {
  return typeof key === 'string' && key.startsWith(prefix);
}
