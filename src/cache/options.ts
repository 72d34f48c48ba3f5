import type { Classes, Codec } from '../codec/types.js';
import type { RemovalListener, Ticker } from './types.js';

/** The options that are plain data, checked and in base units. An unset option is absent. */
export interface PlainOptions {
  maximumSize?: number;
  maximumWeight?: number;
  maximumBytes?: number;
  evictionPolicy?: 'adaptive' | 'lru';
  expireAfterWriteMs?: number;
  expireAfterAccessMs?: number;
  refreshAfterWriteMs?: number;
  eagerRefresh?: true;
  staleIfErrorMs?: number;
  cleanUpEveryMs?: number;
  loadTimeoutMs?: number;
  concurrencyLevel?: number;
  initialCapacity?: number;
  recordStats?: true;
  frozenValues?: true;
  weakKeys?: true;
  weakValues?: true;
  softValues?: true;
  sharedName?: string;
  /** A `file:` URL. */
  poolModuleUrl?: string;
  poolThreads?: number;
}

/** The options that cannot cross threads, so that each thread brings its own. */
export interface ThreadOptions<K, V> {
  weigher?: (key: K, value: V) => number;
  expireAfter?: (key: K, value: V) => number | string;
  removalListener?: RemovalListener<K, V>;
  onError?: (error: unknown, key: K | undefined) => void;
  ticker?: Ticker;
  classes?: Classes;
  codec?: Codec<V>;
}

/** All that a builder has collected. */
export interface CacheOptions<K, V> {
  plain: PlainOptions;
  thread: ThreadOptions<K, V>;
}
