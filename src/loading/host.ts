import type { Classes, KeyCodec } from '../codec/types.js';
import type { Packet } from '../support/packet.js';
import type { Draft } from '../store/records.js';
import type { Store } from '../store/store.js';
import type { LoadFunction, Loader } from './types.js';

/** A key as the caller gave it, and as the store knows it. The packet is not scratch. */
export interface LocatedKey<K> {
  key: K;
  packet: Packet;
  hash: number;
}

/** A loaded value. `original` is there only on the thread that ran the loader. */
export interface Loaded<V> {
  packet: Packet;
  original?: V;
}

/** How a caller wants a key loaded. */
export interface Plan<K, V> {
  /** The caller's own function, in place of the cache's loader. */
  load?: LoadFunction<K, V>;
  ttlMs?: number;
  /** Set for a refresh, which passes the old value to `reload` and has no caller to throw to. */
  isReload?: boolean;
}

/** What the creator's loader can do, and where it runs. The same in every thread. */
export interface LoadSettings {
  name?: string;
  hasLoadAll: boolean;
  hasReload: boolean;
  timeoutMs?: number;
  poolModuleUrl?: string;
}

/** What loading needs of the cache object that it loads for. */
export interface LoadHost<K, V> {
  readonly store: Store;
  readonly loadSettings: LoadSettings;
  readonly keys: KeyCodec<K>;
  readonly classes: Classes | undefined;
  readonly loader: Loader<K, V> | undefined;
  /** Whether the loader is to run on the pool, though this thread has it too. */
  readonly prefersPool: boolean;
  now(): number;
  locate(key: K): LocatedKey<K>;
  /** The key for a load to keep, since its caller may change the object that it passed. */
  retain(key: LocatedKey<K>): LocatedKey<K>;
  /** Encodes, weighs and dates an entry. Its value is scratch. */
  draft(key: LocatedKey<K>, value: V, ttlMs?: number): Draft;
  /** One caller's own copy of a loaded value. */
  copyOfLoaded(key: LocatedKey<K>, loaded: Loaded<V>): V;
  /** The stored value, without counting as a read. `graceMs` admits one that has expired. */
  peek(key: LocatedKey<K>, graceMs?: number): V | undefined;
  /** Tells listeners of the removals that this thread has caused. */
  deliverRemovals(): void;
  reportError(error: unknown, key?: K): void;
  /** Makes sure that queued jobs will be run. Returns false if no thread can run them. */
  summonServer(isUrgent: boolean): boolean;
}
