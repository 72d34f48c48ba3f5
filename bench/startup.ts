// What the library costs before its first hit. This module imports no cache until the clock runs.

import { performance } from 'node:perf_hooks';
import { timeAndRatio } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { ROUNDS, median, takeTurns } from './lib/measure.js';
import { progress } from './lib/settings.js';
import type { Table } from './lib/table.js';

const LATER_CACHES = 100;

type Library = 'threadcache' | 'lru-cache';

/** Each returns a function that builds a cache for 100 entries, and writes one. */
const IMPORT: Record<Library, () => Promise<(name: string) => void>> = {
  async threadcache() {
    const { CacheBuilder } = await import('threadcache');
    return (name) =>
      CacheBuilder.newBuilder().shared(name).maximumSize(100).build().put('key', 'value');
  },
  async 'lru-cache'() {
    const { LRUCache } = await import('lru-cache');
    return () => new LRUCache({ max: 100 }).set('key', 'value');
  },
};

export async function measureStartup(library: Library): Promise<Record<string, number>> {
  const start = performance.now();
  const build = await IMPORT[library]();
  const imported = performance.now();
  build('first');
  const builtFirst = performance.now();
  for (let index = 0; index < LATER_CACHES; index++) build(`later-${index}`);
  const builtAll = performance.now();
  return {
    Import: (imported - start) * 1e6,
    'First cache of 100, and a `put`': (builtFirst - imported) * 1e6,
    'Each later one': ((builtAll - builtFirst) * 1e6) / LATER_CACHES,
  };
}

/** All of it at once, in ns, for a cache with a lifetime and statistics. */
export async function measureFirstPut(library: Library, max: number, ttl: number): Promise<number> {
  const start = performance.now();
  if (library === 'threadcache') {
    const { CacheBuilder } = await import('threadcache');
    const builder = CacheBuilder.newBuilder().shared('first').maximumSize(max);
    builder.expireAfterWrite(ttl).recordStats().build().put('key', 'value');
  } else {
    const { LRUCache } = await import('lru-cache');
    new LRUCache({ max, ttl }).set('key', 'value');
  }
  return (performance.now() - start) * 1e6;
}

export default async function startup(): Promise<Table[]> {
  progress(`Import and build, in ${ROUNDS} processes each`);
  const runs = await takeTurns({
    ours: () => inFreshProcess(import.meta.url, measureStartup, 'threadcache'),
    peer: () => inFreshProcess(import.meta.url, measureStartup, 'lru-cache'),
  });
  const rows = Object.keys(runs.ours[0]).map((step) => {
    const ourNs = median(runs.ours.map((run) => run[step]));
    const peerNs = median(runs.peer.map((run) => run[step]));
    return [step, timeAndRatio(ourNs, peerNs)];
  });
  return [{ title: 'Start-up, against lru-cache', columns: ['Step', 'Time'], rows }];
}
