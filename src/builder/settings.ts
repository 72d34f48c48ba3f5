/** Turns a creator's options into a cache's settings, and checks that a joining thread agrees. */
import { availableParallelism } from 'node:os';
import type { Loader } from '../loading/types.js';
import type { StoreConfig } from '../store/store-config.js';
import {
  type CacheSettings,
  type PlainOptions,
  SHAPING_OPTIONS,
  type ShapingOption,
} from '../sharing/settings.js';
import { memoryLimits } from '../memory/system-memory.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { MAX_SEGMENTS, MAX_THREADS } from '../support/limits.js';
import { fakeClockOf } from '../threads/fake-clock.js';
import type { CacheOptions, ThreadOptions } from '../cache/options.js';

const DEFAULT_CONCURRENCY = 4;
const DEFAULT_BATCH_SIZE = 1000;
const DEFAULT_BATCH_DELAY_MS = 1;
/** JSON has no Infinity. */
const NEVER = Number.MAX_SAFE_INTEGER;
const EXACT_LRU_BELOW = 32;
/** With less than this in a segment, the policy has too little to choose from. */
const LEAST_ENTRIES_PER_SEGMENT = 128;
const LEAST_BYTES_PER_SEGMENT = 64 * 1024;
/** Half of a segment's 4 GiB, since segments do not fill evenly. */
const MOST_BYTES_PER_SEGMENT = 2 ** 31;
const SOFT_SHARE_OF_MEMORY = 0.25;

export function settingsFor<K, V>(
  options: CacheOptions<K, V>,
  loader: Loader<K, V> | undefined,
): CacheSettings {
  const plain = finite(options.plain);
  const store = storeConfigFor(plain);
  return {
    store,
    plain,
    load: {
      name: plain.sharedName,
      hasLoadAll: !!loader?.loadAll,
      hasReload: !!loader?.reload,
      timeoutMs: plain.loadTimeoutMs,
      staleTimeoutMs: plain.staleIfErrorTimeoutMs,
      batch: plain.batchLoads && {
        maxSize: plain.batchMaxSize ?? DEFAULT_BATCH_SIZE,
        maxDelayMs: plain.batchMaxDelayMs ?? DEFAULT_BATCH_DELAY_MS,
      },
      poolModuleUrl: store.poolThreads ? plain.poolModuleUrl : undefined,
    },
    shapingOptions: shapingOptionsOf(options.thread),
    hasFakeTicker: !!fakeClockOf(options.thread.ticker),
  };
}

/** Throws unless a second build of a shared name has the creator's plain options. */
export function checkSamePlainOptions(settings: CacheSettings, options: PlainOptions): void {
  // One module can have several URLs, under a test runner or through a symbolic link.
  const comparable = (plain: PlainOptions): Record<string, unknown> => ({
    ...plain,
    poolModuleUrl: plain.poolModuleUrl && 'a module',
  });
  const [theirs, ours] = [comparable(settings.plain), comparable(finite(options))];
  const name = Object.keys({ ...theirs, ...ours }).find((key) => theirs[key] !== ours[key]);
  if (name === undefined) return;
  const show = (value: unknown): string => (value === undefined ? 'not set' : brief(value));
  const option = name.startsWith('pool') ? 'loaderPool' : name.replace(/Ms$/, '');
  throw new CacheError(
    'CONFIG_MISMATCH',
    `The shared cache ${brief(options.sharedName)} exists with other options: ${option} is ` +
      `${show(theirs[name])} there and ${show(ours[name])} here. Build it from one module in ` +
      'every thread, or use another name.',
  );
}

/** Throws unless a joining thread brings just the functions that the creator had. */
export function checkShapingOptions<K, V>(
  settings: CacheSettings,
  thread: ThreadOptions<K, V>,
): void {
  const ours = shapingOptionsOf(thread);
  for (const name of SHAPING_OPTIONS) {
    // A FakeTicker's time travels with the cache, so a thread may bring one or not.
    const isFake = name === 'ticker' && !!fakeClockOf(thread.ticker);
    const isNeeded = settings.shapingOptions.includes(name);
    if (isFake ? settings.hasFakeTicker : isNeeded === ours.includes(name)) continue;
    throw new CacheError(
      'CONFIG_MISMATCH',
      isNeeded
        ? `This cache was built with the option ${name}, and functions cannot cross threads. ` +
            `Give this thread the same ${name}.`
        : `This cache was not built with this ${name}. Give every thread the same ${name}, or none.`,
    );
  }
}

function shapingOptionsOf<K, V>(thread: ThreadOptions<K, V>): ShapingOption[] {
  return SHAPING_OPTIONS.filter((name) => thread[name] && !fakeClockOf(thread[name]));
}

function storeConfigFor(plain: PlainOptions): StoreConfig {
  // As in Guava, a lifetime of 0 is a size of 0, unless the expired entry still has a use.
  const keepsExpired = !!plain.staleIfErrorMs;
  const storesNothing = plain.expireAfterAccessMs === 0 && !keepsExpired;
  const maximumSize = storesNothing ? 0 : plain.maximumSize;
  const { maximumWeight, maximumBytes } = plain;
  const softBytes = plain.softValues && memoryLimits().availableBytes * SOFT_SHARE_OF_MEMORY;
  const isBounded = (maximumSize ?? maximumWeight ?? maximumBytes ?? softBytes) !== undefined;
  const isTiny = maximumSize !== undefined && maximumSize < EXACT_LRU_BELOW;
  const { evictionPolicy = 'adaptive' } = plain;
  const policy = isTiny && evictionPolicy === 'adaptive' ? 'lru' : evictionPolicy;
  const missesBackOff = plain.staleIfErrorTimeoutMs !== undefined;
  const limits = { maximumSize, maximumWeight, maximumBytes, softBytes };
  return {
    ...limits,
    segmentCount: isTiny ? 1 : segmentCountFor(plain.concurrencyLevel, limits),
    policy: isBounded ? policy : undefined,
    needsLifetime: plain.expireAfterWriteMs === 0 && !keepsExpired,
    expireAfterAccessMs: plain.expireAfterAccessMs,
    // A key's back-off is kept as its refresh time, so entries that may back off must have one.
    refreshAfterWriteMs: plain.refreshAfterWriteMs ?? (missesBackOff ? NEVER : undefined),
    eagerRefresh: plain.eagerRefresh && plain.refreshAfterWriteMs !== undefined,
    staleIfErrorMs: plain.staleIfErrorMs,
    recordStats: plain.recordStats,
    poolThreads: plain.poolModuleUrl === undefined ? 0 : poolThreadsFor(plain.poolThreads),
    poolMaxQueue: plain.poolMaxQueue,
  };
}

function segmentCountFor(
  concurrencyLevel: number | undefined,
  limits: Partial<StoreConfig>,
): number {
  const bytes = Math.min(limits.maximumBytes ?? Infinity, limits.softBytes ?? Infinity);
  const entries = limits.maximumSize ?? limits.maximumWeight ?? Infinity;
  const most = Math.min(entries / LEAST_ENTRIES_PER_SEGMENT, bytes / LEAST_BYTES_PER_SEGMENT);
  const least = bytes === Infinity ? 1 : bytes / MOST_BYTES_PER_SEGMENT;
  const wanted = Math.min(Math.max(concurrencyLevel ?? DEFAULT_CONCURRENCY, least), MAX_SEGMENTS);
  let count = 1;
  while (count < wanted && 2 * count <= most) count *= 2;
  return count;
}

function poolThreadsFor(threads: number | undefined): number {
  return Math.min(threads ?? Math.max(1, availableParallelism() - 1), MAX_THREADS);
}

function finite(plain: PlainOptions): PlainOptions {
  const options = { ...plain };
  // Here "never" is not the same as leaving the option out.
  if (options.staleIfErrorMs === Infinity) options.staleIfErrorMs = NEVER;
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== Infinity));
}
