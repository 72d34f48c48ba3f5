// What the library costs before its first hit. This module imports no cache until the clock runs.

import { performance } from 'node:perf_hooks';
import { compareTimes, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { ROUNDS, median, takeTurns } from './lib/measure.js';
import { progress } from './lib/settings.js';

const LATER_CACHES = 100;

/** Builds a cache for 100 entries, and writes one. */
const BUILD = {
  threadcache: ({ CacheBuilder }, name) =>
    CacheBuilder.newBuilder().shared(name).maximumSize(100).build().put('key', 'value'),
  'lru-cache': ({ LRUCache }) => new LRUCache({ max: 100 }).set('key', 'value'),
};

export async function measureStartup(library) {
  const start = performance.now();
  const module = await import(library);
  const imported = performance.now();
  BUILD[library](module, 'first');
  const builtFirst = performance.now();
  for (let index = 0; index < LATER_CACHES; index++) BUILD[library](module, `later-${index}`);
  const builtAll = performance.now();
  return {
    Import: (imported - start) * 1e6,
    'The first cache, and a `put`': (builtFirst - imported) * 1e6,
    'Each later cache, and a `put`': ((builtAll - builtFirst) * 1e6) / LATER_CACHES,
  };
}

export default async function startup() {
  progress(`Import and build, in ${ROUNDS} processes each`);
  const runs = await takeTurns({
    ours: () => inFreshProcess(import.meta.url, 'measureStartup', 'threadcache'),
    peer: () => inFreshProcess(import.meta.url, 'measureStartup', 'lru-cache'),
  });
  const rows = Object.keys(runs.ours[0]).map((step) => {
    const ourNs = median(runs.ours.map((run) => run[step]));
    const peerNs = median(runs.peer.map((run) => run[step]));
    return [step, formatTime(ourNs), formatTime(peerNs), compareTimes(ourNs, peerNs)];
  });
  return [{ title: 'Start-up', columns: ['Step', 'threadcache', 'lru-cache', 'Ratio'], rows }];
}
