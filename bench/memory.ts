// What entries cost in memory. Every figure comes from a process of its own.

import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { CacheBuilder, type CacheHandle, type LoadingCache, attach } from 'threadcache';
import { barsOf } from './lib/chart.js';
import { sharedBuilder } from './lib/contenders.js';
import {
  NO_TARGET,
  TARGET_COLUMNS,
  atMost,
  formatBytes,
  formatCount,
  formatRatio,
} from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { medians } from './lib/measure.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { type Ask, startThread } from './lib/threads.js';
import { KEY_BYTES, keyOf, makeObject, makeString } from './lib/workload.js';

const FULL_CACHE_ENTRIES = quick ? 50_000 : 1_000_000;
const THREADS = 4;
const OBJECTS = quick ? 10_000 : 200_000;
const LIMIT_BYTES = (quick ? 4 : 32) * 2 ** 20;

type User = ReturnType<typeof makeObject>;
type Request = 'collect' | { handle: CacheHandle<string, User> | undefined };

/** The process's resident memory, once the collector has had time to give pages back. */
async function residentBytes(threads: Ask<Request, unknown>[]): Promise<number> {
  for (let pass = 0; pass < 2; pass++) {
    await Promise.all(threads.map((ask) => ask('collect')));
    globalThis.gc?.();
    await sleep(quick ? 10 : 100);
  }
  return process.memoryUsage.rss();
}

/** Three times the capacity goes through the cache, so that it remembers all the evictions it can. */
export function overheadPerEntry() {
  const cache = sharedBuilder(FULL_CACHE_ENTRIES).build();
  const value = makeString(0);
  for (let index = 0; index < 3 * FULL_CACHE_ENTRIES; index++) cache.put(keyOf(index), value);
  return cache.memoryUsage().allocated / cache.size() - KEY_BYTES - value.length;
}

/** In a worker: collects garbage, or reads every object through the shared cache or its own. */
export function prepareReader() {
  // Outside the function, so that the collector leaves it alone.
  let cache: LoadingCache<string, User> | LRUCache<string, User>;
  let index = 0;
  const load = () => makeObject(index);
  return (request: Request): number | void => {
    if (request === 'collect') return globalThis.gc?.();
    const { handle } = request;
    cache = handle
      ? attach(handle, { loader: load })
      : new LRUCache<string, User>({ max: OBJECTS, memoMethod: load });
    for (index = 0; index < OBJECTS; index++) {
      const key = keyOf(index);
      const object = cache instanceof LRUCache ? cache.memo(key) : cache.getSync(key);
      if (object.id !== index) throw new Error(`Object ${index} came back as ${object.id}`);
    }
    return cache instanceof LRUCache ? cache.size : cache.size();
  };
}

/** The threads are running and have imported both libraries before the first reading is taken. */
export async function memoryAddedByThreads(shared: boolean): Promise<number> {
  const threads = await Promise.all(
    Array.from({ length: THREADS }, () => startThread(import.meta.url, prepareReader)),
  );
  const before = await residentBytes(threads);
  const cache = shared ? sharedBuilder(OBJECTS).build<string, User>() : undefined;
  const sizes = await Promise.all(threads.map((ask) => ask({ handle: cache?.handle() })));
  if (sizes.some((size) => size !== OBJECTS)) throw new Error(`The threads see ${sizes} entries`);
  const added = (await residentBytes(threads)) - before;
  await cache?.close();
  return added;
}

/** Each size of value is written until three times the limit has gone through the cache. */
export function memoryAfterShift() {
  const cache = CacheBuilder.newBuilder().shared('shift').maximumBytes(LIMIT_BYTES).build();
  let index = 0;
  for (const valueBytes of [100, 10 * 1024, 100]) {
    const value = makeString(0, valueBytes);
    for (let written = 0; written < 3 * LIMIT_BYTES; written += KEY_BYTES + valueBytes) {
      cache.put(keyOf(index++), value);
    }
  }
  return cache.memoryUsage();
}

export default async function memory(): Promise<Table[]> {
  const perEntry = `Per entry beyond key and value, ${formatCount(FULL_CACHE_ENTRIES)} entries`;
  progress(perEntry);
  const overhead = await inFreshProcess(import.meta.url, overheadPerEntry);

  const byThreads = `Added by ${THREADS} threads reading ${formatCount(OBJECTS)} objects`;
  progress(byThreads);
  const added = await medians(
    {
      threadcache: () => inFreshProcess(import.meta.url, memoryAddedByThreads, true),
      'an lru-cache in each thread': () =>
        inFreshProcess(import.meta.url, memoryAddedByThreads, false),
    },
    quick ? 1 : 3,
  );
  const [ours, theirs] = Object.values(added);

  const afterShift = 'Held after values go from 100 B to 10 KB and back';
  progress(afterShift);
  const { allocated, used } = await inFreshProcess(import.meta.url, memoryAfterShift);

  const against = (bytes: number, name: string, otherBytes: number) => [
    formatBytes(bytes),
    `${formatRatio(bytes / otherBytes)} ${name}`,
  ];
  return [
    {
      title: 'Memory',
      columns: ['Memory', 'threadcache', 'Ratio', ...TARGET_COLUMNS],
      rows: [
        [perEntry, formatBytes(overhead), '', ...atMost(overhead, 96, ' B')],
        [byThreads, ...against(ours, "lru-cache's", theirs), ...atMost(ours / theirs, 0.25)],
        [
          afterShift,
          ...against(allocated, 'the limit', LIMIT_BYTES),
          ...atMost(allocated / LIMIT_BYTES, 1.5),
        ],
        ['Of that, in live entries', ...against(used, 'the limit', LIMIT_BYTES), ...NO_TARGET],
      ],
      chart: {
        title: 'Process memory',
        caption: 'Growth of the resident set. Shorter is better.',
        groups: [{ label: byThreads, bars: barsOf(added, formatBytes) }],
      },
    },
  ];
}
