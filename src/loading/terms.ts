/** What a load is asked for, and what it comes to. */
import type { Packet } from '../support/packet.js';
import type { LoadFunction } from './types.js';

/** A key as the caller gave it, and as the store knows it. */
export interface LocatedKey<K> {
  key: K;
  /** Owned, never scratch. */
  packet: Packet;
  hash: number;
}

/** What one call asks of the entry that it stores. */
export interface WriteTerms {
  ttlMs?: number;
  /** Checked, and none twice. */
  tags?: readonly string[];
}

/** What one call asks of the load that it starts or takes over. */
export interface LoadTerms<K, V> extends WriteTerms {
  /** The caller's own function, in place of the cache's loader. */
  load?: LoadFunction<K, V>;
}

/** The terms of a call that brings none of its own. */
export const USUAL_TERMS = {};

/** Only loads on the usual terms can share a batch. */
export function isUsual<K, V>({ load, ttlMs, tags }: LoadTerms<K, V>): boolean {
  return load === undefined && ttlMs === undefined && tags === undefined;
}

/** A loaded value. `original` is there only on the thread that ran the loader. */
export interface Loaded<V> {
  packet: Packet;
  original?: V;
  /** Where the tag log first had one of its tags while it was being loaded, if it did. */
  outdatedAt?: number;
}

/** How a load ended, as this thread knows it. */
export type Ending<V> = Loaded<V> | { packet?: undefined; error: unknown };

/** What the creator's loader can do, and how it is run. The same in every thread. */
export interface LoadSettings {
  name?: string;
  hasLoadAll: boolean;
  hasReload: boolean;
  timeoutMs?: number;
  /** How long a caller who has a stale value waits for a load. */
  staleTimeoutMs?: number;
  batch?: { maxSize: number; maxDelayMs: number };
  poolModuleUrl?: string;
}
