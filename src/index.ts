export { AbstractCache, AbstractLoadingCache } from './cache/base/abstract.js';
export { CacheBuilder } from './builder/builder.js';
export { CacheLoader } from './cache/base/cache-loader.js';
export {
  ForwardingCache,
  ForwardingLoadingCache,
  SimpleForwardingCache,
  SimpleForwardingLoadingCache,
} from './cache/base/forwarding.js';
export { attach } from './builder/open.js';
export { RemovalCause, RemovalListeners } from './cache/removals/removals.js';
export { CacheBuilderSpec } from './builder/spec/spec.js';
export { CacheStats, SimpleStatsCounter, type StatsCounter } from './cache/stats.js';
export { invalidateTags } from './cache/tags/invalidate-tags.js';
export { cached } from './integrations/memoize/cached.js';
export { memoize, memoizeSync, memoizeTry } from './integrations/memoize/memoize.js';
export { CacheError, type CacheErrorCode } from './support/errors.js';

export type {
  AttachOptions,
  ByteSize,
  Cache,
  CacheHandle,
  ConcurrentMap,
  Duration,
  EntryInfo,
  GetOptions,
  Keys,
  LoadingCache,
  MemoryUsage,
  RemovalListener,
  RemovalNotification,
  Ticker,
  WaitOptions,
  WriteOptions,
} from './cache/types.js';
export type { Classes, Codec, EncodedClass } from './codec/types.js';
export type {
  Memoized,
  MemoizeOptions,
  MemoizeSyncTarget,
  MemoizeTarget,
  TryResult,
} from './integrations/memoize/types.js';
export type { LoadContext, Loader, LoadFunction } from './loading/types.js';
