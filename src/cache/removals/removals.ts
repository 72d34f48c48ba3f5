import { setImmediate as nextTurn } from 'node:timers/promises';
import { requireFunction } from '../../support/validation.js';

/** Why an entry left a cache. The last three are evictions. */
export const RemovalCause = Object.freeze({
  /** It was invalidated, or removed through `asMap()`. */
  EXPLICIT: 'EXPLICIT',
  /** A write or a reload gave its key another value. */
  REPLACED: 'REPLACED',
  /** Its lifetime ended. */
  EXPIRED: 'EXPIRED',
  /** The cache was over its limit of size, weight or bytes. */
  SIZE: 'SIZE',
  /** Its weak key or value was garbage collected, or `softValues()` made room. */
  COLLECTED: 'COLLECTED',
} as const);

export type RemovalCause = (typeof RemovalCause)[keyof typeof RemovalCause];

/** An entry that has left a cache, and why. */
export interface RemovalNotification<K, V> {
  /** `undefined` only when a weak key has been collected. */
  readonly key: K;
  /** `undefined` only when a weak value has been collected. */
  readonly value: V;
  readonly cause: RemovalCause;
  /** Whether the cache chose to remove it: the cause is `EXPIRED`, `SIZE` or `COLLECTED`. */
  readonly wasEvicted: boolean;
}

/**
 * Hears of each removal, once in the whole process and outside any lock. It may use the cache.
 * What it throws, and a promise of its own that rejects, go to `onError`.
 */
export type RemovalListener<K, V> = (notification: RemovalNotification<K, V>) => unknown;

/** Ways to wrap a removal listener. */
export const RemovalListeners = Object.freeze({
  /**
   * Defers `listener` to a later turn of the event loop, so that the call that caused a removal
   * does not wait for it. Notifications keep their order, and errors go to `onError`.
   */
  asynchronous<K, V>(listener: RemovalListener<K, V>): RemovalListener<K, V> {
    requireFunction(listener, 'RemovalListeners.asynchronous');
    return async (notification) => {
      await nextTurn();
      await listener(notification);
    };
  },
});
