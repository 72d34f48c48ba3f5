// The slowest calls. Each call is timed alone, so its time includes a reading of the clock, and any
// pause of the garbage collector or the operating system that falls on it.

import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import { sharedBuilder } from './lib/contenders.js';
import { formatCount, timeAndRatio } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { median, quantile, takeTurns } from './lib/measure.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

const ENTRIES = quick ? 20_000 : 1_000_000;
const QUANTILES = { Median: 0.5, '99.9th percentile': 0.999, Longest: 1 };

type Library = 'threadcache' | 'lru-cache';

interface Calls {
  get(key: string): unknown;
  put(key: string, value: string): void;
}

const OPEN: Record<Library, () => Calls> = {
  threadcache() {
    const cache = sharedBuilder(ENTRIES).build();
    return { get: (key) => cache.getIfPresent(key), put: (key, value) => cache.put(key, value) };
  },
  'lru-cache'() {
    const lru = new LRUCache({ max: ENTRIES });
    return { get: (key) => lru.get(key), put: (key, value) => lru.set(key, value) };
  },
};

function timeEach(keys: string[], call: (key: string) => void): number[] {
  const timesNs = new Float64Array(keys.length);
  globalThis.gc?.();
  let before = performance.now();
  for (let index = 0; index < keys.length; index++) {
    call(keys[index]);
    const after = performance.now();
    timesNs[index] = (after - before) * 1e6;
    before = after;
  }
  return Object.values(QUANTILES).map((fraction) => quantile(timesNs, fraction));
}

export function measureLatency(library: Library): Record<string, number[]> {
  const allKeys = makeKeys(2 * ENTRIES);
  const keys = allKeys.slice(0, ENTRIES);
  const value = makeString(0);
  const { get, put } = OPEN[library]();
  return {
    '`put`, growing from empty': timeEach(keys, (key) => put(key, value)),
    'String hit': timeEach(zipfSequence(keys), (key) => {
      if (get(key) === undefined) throw new Error(`${key} was a miss`);
    }),
    '`put`, evicting': timeEach(allKeys.slice(ENTRIES), (key) => put(key, value)),
  };
}

export default async function latency(): Promise<Table[]> {
  const measure = (library: Library) => () => {
    progress(`Timing each call of ${library}`);
    return inFreshProcess(import.meta.url, measureLatency, library);
  };
  const runs = await takeTurns(
    { threadcache: measure('threadcache'), 'lru-cache': measure('lru-cache') },
    quick ? 1 : 3,
  );
  const rows = Object.keys(runs.threadcache[0]).map((work) => [
    work,
    ...Object.keys(QUANTILES).map((_, column) => {
      const timeOf = (library: Library) => median(runs[library].map((run) => run[work][column]));
      return timeAndRatio(timeOf('threadcache'), timeOf('lru-cache'));
    }),
  ]);
  const title = `Single calls among ${formatCount(ENTRIES)} entries, against lru-cache`;
  return [{ title, columns: ['Work', ...Object.keys(QUANTILES)], rows }];
}
