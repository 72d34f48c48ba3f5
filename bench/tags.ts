// What tags cost a hit, and whether the time to invalidate one depends on the size of the cache.

import { performance } from 'node:perf_hooks';
import { invalidateTags } from 'threadcache';
import { sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atMost, formatCount, formatTime } from './lib/format.js';
import { medians, race } from './lib/measure.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { keyOf, makeKeys, makeObject } from './lib/workload.js';

const HIT_ENTRIES = 10_000;
const [SMALL, LARGE] = quick ? [2000, 20_000] : [10_000, 1_000_000];
const ENTRIES_PER_TAG = 100;
const INVALIDATIONS = quick ? 5 : 99;

async function hitRow(): Promise<string[]> {
  progress('Hits');
  const keys = makeKeys(HIT_ENTRIES);
  const [tagged, plain] = [0, 1].map(() => sharedBuilder(HIT_ENTRIES).build<string, object>());
  keys.forEach((key, index) => {
    tagged.put(key, makeObject(index), { tags: [key, `group:${index % 100}`, 'all'] });
    plain.put(key, makeObject(index));
  });
  const times = await race(
    { tagged: (key) => tagged.getIfPresent(key), plain: (key) => plain.getIfPresent(key) },
    keys,
  );
  return row('A hit with 3 tags', times.tagged, 'with none', times.plain, 1.3);
}

/** Fills a cache in which a tag's entries lie far apart, and returns what times an invalidation. */
function invalidatorOf(entries: number): () => number {
  progress(`Filling with ${formatCount(entries)} entries`);
  const cache = sharedBuilder(entries).build<string, number>();
  const tagCount = entries / ENTRIES_PER_TAG;
  for (let index = 0; index < entries; index++) {
    cache.put(keyOf(index), index, { tags: [`group:${index % tagCount}`] });
  }
  let nextTag = 0;
  return () => {
    const [tag, sizeBefore] = [`group:${nextTag++}`, cache.size()];
    const start = performance.now();
    invalidateTags(cache, [tag]);
    const elapsedNs = (performance.now() - start) * 1e6;
    if (sizeBefore - cache.size() !== ENTRIES_PER_TAG) throw new Error(`${tag} lost other entries`);
    return elapsedNs;
  };
}

async function invalidationRow(): Promise<string[]> {
  const times = await medians(
    { large: invalidatorOf(LARGE), small: invalidatorOf(SMALL) },
    INVALIDATIONS,
  );
  const work = `Invalidating a tag of ${ENTRIES_PER_TAG} entries among ${formatCount(LARGE)}`;
  return row(work, times.large, `among ${formatCount(SMALL)}`, times.small, 3);
}

function row(work: string, ns: number, base: string, baseNs: number, most: number): string[] {
  return [
    work,
    formatTime(ns),
    base,
    formatTime(baseNs),
    ...atMost(ns / baseNs, most, '× the time'),
  ];
}

export default async function tags(): Promise<Table[]> {
  return [
    {
      title: 'Tags',
      columns: ['Work', 'Time', 'Against', 'Its time', ...TARGET_COLUMNS],
      rows: [await hitRow(), await invalidationRow()],
    },
  ];
}
