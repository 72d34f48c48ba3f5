// Time and memory per entry as a cache grows. Any table slows once it outgrows the processor's
// caches, so lru-cache is beside it to show how much of that is the machine.

import { performance } from 'node:perf_hooks';
import { barsOf } from './lib/chart.js';
import { filledLru, sharedBuilder } from './lib/contenders.js';
import { formatBytes, formatCount, formatTime, timeAndRatio } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { race } from './lib/measure.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

const SIZES = quick ? [1, 1000, 50_000] : [1, 1000, 100_000, 1_000_000, 10_000_000];

export async function measureAtSize(entries: number) {
  const keys = makeKeys(entries);
  const value = makeString(0);
  const cache = sharedBuilder(entries).build();
  const start = performance.now();
  for (const key of keys) cache.put(key, value);
  const fillNs = ((performance.now() - start) * 1e6) / entries;
  const bytes = cache.memoryUsage().allocated / cache.size();

  const lru = filledLru(keys, () => value);
  const times = await race(
    {
      hit: (key) => cache.getIfPresent(key),
      lruHit: (key) => lru.get(key),
      put: (key) => (cache.put(key, value), true),
      lruPut: (key) => lru.set(key, value),
    },
    zipfSequence(keys),
  );
  return { ...times, fillNs, bytes };
}

export default async function scale(): Promise<Table[]> {
  const rows = [];
  const groups = [];
  for (const entries of SIZES) {
    const label = `${formatCount(entries)} ${entries === 1 ? 'entry' : 'entries'}`;
    progress(label);
    const { hit, lruHit, put, lruPut, fillNs, bytes } = await inFreshProcess(
      import.meta.url,
      measureAtSize,
      entries,
    );
    const times = [timeAndRatio(hit, lruHit), timeAndRatio(put, lruPut), formatTime(fillNs)];
    rows.push([formatCount(entries), ...times, formatBytes(bytes)]);
    groups.push({ label, bars: barsOf({ threadcache: hit, 'lru-cache': lruHit }, formatTime) });
  }
  const fullValue = Math.max(...groups.flatMap(({ bars }) => bars.map(({ value }) => value)));
  return [
    {
      title: 'Per entry, against lru-cache',
      columns: ['Entries', 'String hit', '`put`', 'Filling', 'Shared memory'],
      rows,
      chart: {
        title: 'A string hit, by the size of the cache',
        caption: 'Time per call. Shorter is better.',
        groups,
        fullValue,
      },
    },
  ];
}
