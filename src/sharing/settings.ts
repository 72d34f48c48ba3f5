/** What a cache records of its creator's options, for every thread that joins it. */
import type { LoadSettings } from '../loading/terms.js';
import type { Settings } from '../store/store.js';

/** The options that are plain data, checked and in base units. An unset option is absent. */
export interface PlainOptions {
  maximumSize?: number;
  maximumWeight?: number;
  maximumBytes?: number;
  evictionPolicy?: 'adaptive' | 'lru' | 'cost';
  expireAfterWriteMs?: number;
  expireAfterAccessMs?: number;
  refreshAfterWriteMs?: number;
  eagerRefresh?: true;
  staleIfErrorMs?: number;
  staleIfErrorTimeoutMs?: number;
  jitter?: number;
  cleanUpEveryMs?: number;
  loadTimeoutMs?: number;
  batchLoads?: true;
  batchMaxSize?: number;
  batchMaxDelayMs?: number;
  concurrencyLevel?: number;
  initialCapacity?: number;
  recordStats?: true;
  frozenValues?: true;
  weakKeys?: true;
  weakValues?: true;
  softValues?: true;
  sharedName?: string;
  sharedReplace?: true;
  /** A `file:` URL. */
  poolModuleUrl?: string;
  poolThreads?: number;
  poolMaxQueue?: number;
}

/** The functions that decide what is stored, and so must be given in every thread or in none. */
export const SHAPING_OPTIONS = ['weigher', 'expireAfter', 'tags', 'codec', 'ticker'] as const;
export type ShapingOption = (typeof SHAPING_OPTIONS)[number];

/** Stored as JSON, which has no Infinity: an infinite option is left out, and so means none. */
export interface CacheSettings extends Settings {
  plain: PlainOptions;
  load: LoadSettings;
  shapingOptions: ShapingOption[];
  hasFakeTicker: boolean;
}
