/** What shapes a cache's shared memory. Plain data, the same in every thread. Absent means none. */
export interface StoreConfig {
  /** A power of two. */
  segmentCount: number;
  /** Absent in a cache that never evicts. */
  policy?: 'adaptive' | 'lru' | 'cost';
  maximumSize?: number;
  maximumWeight?: number;
  maximumBytes?: number;
  /** Like `maximumBytes`, but its evictions are `COLLECTED`, and so are those for refused memory. */
  softBytes?: number;
  /** An entry with no lifetime at all is turned away, as by a `maximumSize` of 0. */
  needsLifetime?: boolean;
  expireAfterAccessMs?: number;
  refreshAfterWriteMs?: number;
  eagerRefresh?: boolean;
  staleIfErrorMs?: number;
  recordStats?: boolean;
  /** The seats of the loader pool. */
  poolThreads?: number;
  poolMaxQueue?: number;
}
