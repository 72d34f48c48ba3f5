// What a miss costs beyond the loader's own work. The caches are full and the keys are new to them,
// so a call loads, stores and evicts.

import { Piscina } from 'piscina';
import { fill, filledLru, sharedBuilder } from './lib/contenders.js';
import { race } from './lib/measure.js';
import { quick } from './lib/settings.js';
import { speedTable, timesTheTime } from './lib/speed-table.js';
import { coldSequence, makeKeys, makeString } from './lib/workload.js';

/** A task takes so long that a race's own warm-up would leave most of its code uncompiled. */
const WARM_UP_TASKS = quick ? 100 : 20_000;

export async function pooledLoad(keyCount) {
  // The pool's thread builds the cache too, and has to give it the same size.
  process.env.BENCH_POOLED_CACHE_SIZE = String(keyCount);
  const { pooledCache } = await import('./workers/pooled-cache.js');
  fill(pooledCache, makeKeys(keyCount), (index) => index);

  const filename = new URL('workers/trivial-task.js', import.meta.url).href;
  const oneThread = { filename, minThreads: 1, maxThreads: 1 };
  const pool = new Piscina(oneThread);
  const responsivePool = new Piscina({ ...oneThread, atomics: 'disabled' });
  const contenders = {
    threadcache: { call: (key) => pooledCache.get(key), awaited: true },
    piscina: { call: (key) => pool.run(key), awaited: true },
    'piscina, atomics disabled': { call: (key) => responsivePool.run(key), awaited: true },
  };
  const keys = coldSequence(keyCount);
  // In turns, because a loader pool that is left idle ends its thread, and loses its compiled code.
  for (let task = 0; task < WARM_UP_TASKS; task++) {
    for (const { call } of Object.values(contenders)) await call(keys.at(-1 - task));
  }
  return race(contenders, keys);
}

export function asyncLoad(keyCount) {
  const keys = makeKeys(keyCount);
  const value = makeString(0);
  const load = async () => value;
  const cache = fill(sharedBuilder(keyCount).build(load), keys, makeString);
  const lru = filledLru(keys, makeString, { fetchMethod: load });
  return race(
    {
      threadcache: { call: (key) => cache.get(key), awaited: true },
      'lru-cache fetch': { call: (key) => lru.fetch(key), awaited: true },
    },
    coldSequence(keyCount),
  );
}

export function syncLoad(keyCount) {
  const keys = makeKeys(keyCount);
  const value = makeString(0);
  const load = () => value;
  const cache = fill(sharedBuilder(keyCount).build(load), keys, makeString);
  const lru = filledLru(keys, makeString, { memoMethod: load });
  return race(
    { threadcache: (key) => cache.getSync(key), 'lru-cache memo': (key) => lru.memo(key) },
    coldSequence(keyCount),
  );
}

export default async function loads() {
  const table = await speedTable(import.meta.url, 'Loads', [
    {
      name: 'Trivial load on the pool',
      measure: pooledLoad,
      targets: { piscina: timesTheTime(1.3) },
    },
    { name: '`await get`, a miss', measure: asyncLoad },
    { name: '`getSync`, a miss', measure: syncLoad },
  ]);
  return [{ ...table, chart: undefined }];
}
