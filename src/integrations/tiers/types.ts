import type {
  Cache,
  GetOptions,
  Keys,
  LoadingCache,
  WaitOptions,
  WriteOptions,
} from '../../cache/types.js';
import type { LoadFunction } from '../../loading/types.js';
import type { Duration } from '../../support/units.js';
import type { RemoteStore } from './remote-store.js';

/**
 * A server behind a cache, for `tiered`. Make one with `redisTier` or `keyvTier`; any other server
 * fits in as a Keyv store. It holds no connection, so there is nothing to close.
 */
export interface RemoteTier {
  /** Which kind of server this is. */
  readonly kind: 'redis' | 'keyv';
  /** @internal */
  open(): RemoteStore;
}

/** What every tier can be told. */
export interface TierOptions {
  /** How long an entry lives on the server, and so at most in any process. */
  ttl?: Duration;
  /** How long the server may stay silent before it counts as down. Default: one second. */
  timeout?: Duration;
}

/** A cache in shared memory, in front of a server that several processes share. */
export interface TieredCache<K, V> {
  /** The cache in front. Writes made straight to it reach neither the server nor other processes. */
  readonly local: Cache<K, V>;
  /** The value from shared memory, else from the server, else from `load`, stored in both. */
  get(key: K, load: LoadFunction<K, V>, options?: GetOptions): Promise<V>;
  /** The value from shared memory, else from the server. Never calls a loader. */
  getIfPresent(key: K): Promise<V | undefined>;
  /** Writes to the server and to this process. `ttl` replaces the tier's, and `tags` the builder's. */
  put(key: K, value: V, options?: WriteOptions): Promise<void>;
  /** Removes the key from the server and from shared memory. */
  invalidate(key: K): Promise<void>;
  /** Removes all of this cache's entries from both tiers, and nothing else on the server. */
  invalidateAll(): Promise<void>;
  /** Removes these keys from both tiers. */
  invalidateAll(keys: Keys<K>): Promise<void>;
  /** Finishes the writes in flight and closes `local`. A client that you passed in stays open. */
  close(): Promise<void>;
  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** A tiered cache with a loader. */
export interface TieredLoadingCache<K, V> extends TieredCache<K, V> {
  readonly local: LoadingCache<K, V>;
  /** The value from shared memory, else from the server, else from the loader, stored in both. */
  get(key: K, options?: WaitOptions): Promise<V>;
  get(key: K, load: LoadFunction<K, V>, options?: GetOptions): Promise<V>;
  /** Like `get` for each key, in the order asked, with the requests to the server sent together. */
  getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>>;
  /** Calls the loader and stores its value in both tiers. A failure goes to `onError`. */
  refresh(key: K): Promise<void>;
}
