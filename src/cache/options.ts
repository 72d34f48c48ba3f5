import type { Classes, Codec } from '../codec/types.js';
import type { PlainOptions } from '../sharing/settings.js';
import type { RemovalListener, Tags, Ticker } from './types.js';

/** The options that cannot cross threads, so that each thread brings its own. */
export interface ThreadOptions<K, V> {
  weigher?: (key: K, value: V) => number;
  expireAfter?: (key: K, value: V) => number | string;
  tags?: (key: K, value: V) => Tags;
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
