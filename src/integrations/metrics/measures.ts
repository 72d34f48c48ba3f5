/**
 * What is reported of a cache, whatever the monitoring library. Names and labels are those of
 * Micrometer's binder for Guava's cache, so that existing dashboards fit. It has none for memory.
 */

import { invalidOption, requireMethods, requireName } from '../../support/validation.js';
import { behindForwarding, hasInternals, internalsOf } from '../../cache/internals.js';
import type { Cache } from '../../cache/types.js';
import { brief } from '../../support/brief.js';
import { isOpen } from '../is-open.js';

/** What an exporter reads. For a tiered cache, pass its `local`. */
export type MeasuredCache = Pick<Cache<unknown, unknown>, 'size' | 'stats' | 'memoryUsage'>;

export interface Sample {
  labels: Record<string, string>;
  value: number;
}

export interface Measure {
  /** In Micrometer's own form, with dots. */
  name: string;
  description: string;
  kind: 'gauge' | 'counter';
  unit?: 'seconds' | 'bytes';
  /** One figure, or one for each value of the `result` label. */
  read(cache: MeasuredCache): number | Record<string, number>;
}

export const MEASURES: readonly Measure[] = [
  {
    name: 'cache.size',
    description: 'Entries in the cache.',
    kind: 'gauge',
    read: (cache) => cache.size(),
  },
  {
    name: 'cache.gets',
    description: 'Reads, by whether they found a value.',
    kind: 'counter',
    read(cache) {
      const { hitCount, missCount } = cache.stats();
      return { hit: hitCount, miss: missCount };
    },
  },
  {
    name: 'cache.load',
    description: 'Loads and reloads, by outcome.',
    kind: 'counter',
    read(cache) {
      const { loadSuccessCount, loadExceptionCount } = cache.stats();
      return { success: loadSuccessCount, failure: loadExceptionCount };
    },
  },
  {
    name: 'cache.load.duration',
    description: 'Total time spent in loads and reloads.',
    // It only rises, but Micrometer makes it a gauge, and a counter would have another name.
    kind: 'gauge',
    unit: 'seconds',
    read: (cache) => cache.stats().totalLoadTime / 1000,
  },
  {
    name: 'cache.evictions',
    description: 'Entries that expired, were collected or did not fit.',
    kind: 'counter',
    read: (cache) => cache.stats().evictionCount,
  },
  {
    name: 'cache.memory.used',
    description: 'Shared memory in live entries.',
    kind: 'gauge',
    unit: 'bytes',
    read: (cache) => cache.memoryUsage().used,
  },
  {
    name: 'cache.memory.allocated',
    description: 'Shared memory that the cache holds.',
    kind: 'gauge',
    unit: 'bytes',
    read: (cache) => cache.memoryUsage().allocated,
  },
];

/** The caches that report to one registry or meter, each under a name of its own. */
export class Reporters {
  private readonly byName = new Map<string, { cache: MeasuredCache }>();

  get isEmpty(): boolean {
    return this.byName.size === 0;
  }

  /**
   * Returns the function that removes `cache` again. A closed cache gives up its name, and so does
   * one whose module has been evaluated again.
   */
  add(cache: MeasuredCache, name: string, caller: string): () => void {
    requireMethods(cache, ['size', 'stats', 'memoryUsage'], caller);
    const other = this.byName.get(requireName(name, `The name of ${caller}`));
    if (other && isOpen(other.cache) && !isRebuilt(other.cache, cache)) {
      throw invalidOption(
        `${caller} already reports a cache named ${brief(name)} there. Choose another name, or call the function that the first export returned.`,
      );
    }
    const reporter = { cache };
    this.byName.set(name, reporter);
    return () => {
      if (this.byName.get(name) === reporter) this.byName.delete(name);
    };
  }

  /** A closed cache is left out, so that it cannot fail the whole scrape. */
  sample(measure: Measure): Sample[] {
    return [...this.byName].flatMap(([name, { cache }]): Sample[] => {
      if (!isOpen(cache)) return [];
      const figures = measure.read(cache);
      if (typeof figures === 'number') return [{ labels: { cache: name }, value: figures }];
      return Object.entries(figures).map(([result, value]) => ({
        labels: { cache: name, result },
        value,
      }));
    });
  }
}

/** Whether these are two objects with one shared name. */
function isRebuilt(first: MeasuredCache, second: MeasuredCache): boolean {
  const [earlier, later] = [first, second].map(behindForwarding);
  if (earlier === later || !hasInternals(earlier) || !hasInternals(later)) return false;
  const { sharedName } = internalsOf(earlier).plain;
  return sharedName !== undefined && sharedName === internalsOf(later).plain.sharedName;
}
