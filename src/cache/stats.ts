import { brief } from '../support/brief.js';
import { invalidOption } from '../support/validation.js';

const COUNTERS = [
  'hitCount',
  'missCount',
  'loadSuccessCount',
  'loadExceptionCount',
  'totalLoadTime',
  'evictionCount',
] as const;

type Counter = (typeof COUNTERS)[number];

/** What a cache has done so far: an immutable snapshot. */
export class CacheStats {
  constructor(
    /** Reads that found a value. */
    readonly hitCount = 0,
    /** Reads that found none, whether they then loaded or waited for another's load. */
    readonly missCount = 0,
    /** Loads and reloads that gave a value. A `loadAll` counts once. */
    readonly loadSuccessCount = 0,
    /** Loads and reloads that failed. */
    readonly loadExceptionCount = 0,
    /** Milliseconds spent in loads and reloads, failed ones too. */
    readonly totalLoadTime = 0,
    /** Entries removed as `EXPIRED`, `SIZE` or `COLLECTED`. */
    readonly evictionCount = 0,
  ) {
    for (const counter of COUNTERS) requireAmount(this[counter], counter);
    Object.freeze(this);
  }

  /** Hits and misses. */
  get requestCount(): number {
    return this.hitCount + this.missCount;
  }

  /** The share of requests that were hits, or 1 if there were none. */
  get hitRate(): number {
    return this.requestCount === 0 ? 1 : this.hitCount / this.requestCount;
  }

  /** The share of requests that were misses, or 0 if there were none. */
  get missRate(): number {
    return this.requestCount === 0 ? 0 : this.missCount / this.requestCount;
  }

  /** Loads and reloads, failed ones too. */
  get loadCount(): number {
    return this.loadSuccessCount + this.loadExceptionCount;
  }

  /** The share of loads that failed, or 0 if there were none. */
  get loadExceptionRate(): number {
    return this.loadCount === 0 ? 0 : this.loadExceptionCount / this.loadCount;
  }

  /** The mean time of a load in milliseconds, or 0 if there were none. */
  get averageLoadPenalty(): number {
    return this.loadCount === 0 ? 0 : this.totalLoadTime / this.loadCount;
  }

  /** The sum of two snapshots. */
  plus(other: CacheStats): CacheStats {
    return new CacheStats(...COUNTERS.map((counter) => this[counter] + other[counter]));
  }

  /** What happened since the snapshot `earlier`. No figure goes below zero. */
  minus(earlier: CacheStats): CacheStats {
    return new CacheStats(
      ...COUNTERS.map((counter) => Math.max(0, this[counter] - earlier[counter])),
    );
  }

  /** Every figure, the derived ones too, as a plain object. */
  toJSON(): Omit<CacheStats, 'plus' | 'minus' | 'toJSON'> {
    return {
      hitCount: this.hitCount,
      missCount: this.missCount,
      loadSuccessCount: this.loadSuccessCount,
      loadExceptionCount: this.loadExceptionCount,
      totalLoadTime: this.totalLoadTime,
      evictionCount: this.evictionCount,
      requestCount: this.requestCount,
      hitRate: this.hitRate,
      missRate: this.missRate,
      loadCount: this.loadCount,
      loadExceptionRate: this.loadExceptionRate,
      averageLoadPenalty: this.averageLoadPenalty,
    };
  }
}

/** Collects statistics for a cache of your own. */
export interface StatsCounter {
  recordHits(count: number): void;
  recordMisses(count: number): void;
  recordLoadSuccess(loadTimeMs: number): void;
  recordLoadException(loadTimeMs: number): void;
  recordEviction(): void;
  snapshot(): CacheStats;
}

/** A `StatsCounter` for one thread. */
export class SimpleStatsCounter implements StatsCounter {
  readonly #totals: Record<Counter, number> = {
    hitCount: 0,
    missCount: 0,
    loadSuccessCount: 0,
    loadExceptionCount: 0,
    totalLoadTime: 0,
    evictionCount: 0,
  };

  recordHits(count: number): void {
    this.#totals.hitCount += requireAmount(count, 'The count of recordHits');
  }

  recordMisses(count: number): void {
    this.#totals.missCount += requireAmount(count, 'The count of recordMisses');
  }

  recordLoadSuccess(loadTimeMs: number): void {
    this.#totals.totalLoadTime += requireAmount(loadTimeMs, 'The time of recordLoadSuccess');
    this.#totals.loadSuccessCount++;
  }

  recordLoadException(loadTimeMs: number): void {
    this.#totals.totalLoadTime += requireAmount(loadTimeMs, 'The time of recordLoadException');
    this.#totals.loadExceptionCount++;
  }

  recordEviction(): void {
    this.#totals.evictionCount++;
  }

  snapshot(): CacheStats {
    return new CacheStats(...COUNTERS.map((counter) => this.#totals[counter]));
  }

  /** Adds all that `other` has counted. */
  incrementBy(other: StatsCounter): void {
    const stats = other.snapshot();
    for (const counter of COUNTERS) this.#totals[counter] += stats[counter];
  }
}

function requireAmount(value: unknown, what: string): number {
  if (typeof value === 'number' && value >= 0) return value;
  throw invalidOption(`${what} must be a number, 0 or more, not ${brief(value)}.`);
}
