// What a miss costs beyond the loader's own work. The caches are full and the keys are new to them,
// so a call loads, stores and evicts.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { fill, filledLru, sharedBuilder } from './lib/contenders.js';
import { atMost, formatCount, TARGET_COLUMNS } from './lib/format.js';
import { race } from './lib/measure.js';
import { isWanted, quick } from './lib/settings.js';
import { speedTable, timesTheTime } from './lib/speed-table.js';
import type { Table } from './lib/table.js';
import { coldSequence, makeKeys, makeString } from './lib/workload.js';

/** A task takes so long that a race's own warm-up would leave most of its code uncompiled. */
const WARM_UP_TASKS = quick ? 100 : 20_000;

const BATCHING_THREADS = 4;
const BATCHED_MISSES = 10_000;

export async function pooledLoad(keyCount: number) {
  // The pool's thread builds the cache too, and has to give it the same size.
  process.env.BENCH_POOLED_CACHE_SIZE = String(keyCount);
  const { pooledCache } = await import('./workers/pooled-cache.js');
  fill(pooledCache, makeKeys(keyCount), (index) => index);

  const filename = new URL('workers/trivial-task.js', import.meta.url).href;
  const oneThread = { filename, minThreads: 1, maxThreads: 1 };
  const pool = new Piscina(oneThread);
  const responsivePool = new Piscina({ ...oneThread, atomics: 'disabled' });
  const contenders = {
    threadcache: { call: (key: string) => pooledCache.get(key), awaited: true },
    piscina: { call: (key: string) => pool.run(key), awaited: true },
    'piscina, atomics disabled': { call: (key: string) => responsivePool.run(key), awaited: true },
  };
  const keys = coldSequence(keyCount);
  // In turns, because a loader pool that is left idle ends its thread, and loses its compiled code.
  for (let task = 0; task < WARM_UP_TASKS; task++) {
    for (const { call } of Object.values(contenders)) await call(keys[keys.length - 1 - task]);
  }
  return race(contenders, keys);
}

export function asyncLoad(keyCount: number) {
  const keys = makeKeys(keyCount);
  const value = makeString(0);
  const load = async () => value;
  const cache = fill(sharedBuilder(keyCount).build(load), keys, makeString);
  const lru = filledLru(keys, makeString, { fetchMethod: load });
  return race(
    {
      threadcache: { call: (key: string) => cache.get(key), awaited: true },
      'lru-cache fetch': { call: (key: string) => lru.fetch(key), awaited: true },
    },
    coldSequence(keyCount),
  );
}

export function syncLoad(keyCount: number) {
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

async function batchedSourceCalls(): Promise<number> {
  const count = BATCHED_MISSES / BATCHING_THREADS;
  const script = new URL('workers/missing-thread.js', import.meta.url);
  const workers = Array.from(
    { length: BATCHING_THREADS },
    (_, index) => new Worker(script, { workerData: { firstId: index * count, count } }),
  );
  const replies = () => Promise.all(workers.map((worker) => once(worker, 'message')));
  const ask = (request: string) => {
    for (const worker of workers) worker.postMessage(request);
    return replies();
  };
  await replies();
  await ask('miss');
  const counts = await ask('count');
  await Promise.all(workers.map((worker) => worker.terminate()));
  return counts.reduce((sum, [calls]) => sum + (calls as number), 0);
}

async function batches(): Promise<Table[]> {
  const name = `${formatCount(BATCHED_MISSES)} concurrent single misses on ${BATCHING_THREADS} threads`;
  if (!isWanted(name)) return [];
  const calls = await batchedSourceCalls();
  const rows = [[name, formatCount(calls), ...atMost(calls, BATCHED_MISSES / 50, '')]];
  const columns = ['With `batchLoads()`', 'Source calls', ...TARGET_COLUMNS];
  return [{ id: 'batches', title: 'Batches', columns, rows }];
}

export default async function loads(): Promise<Table[]> {
  const table = await speedTable(import.meta.url, 'Loads', [
    {
      name: 'Trivial load on the pool',
      measure: pooledLoad,
      targets: { piscina: timesTheTime(1.3) },
    },
    { name: '`await get`, a miss', measure: asyncLoad },
    { name: '`getSync`, a miss', measure: syncLoad },
  ]);
  return [{ ...table, chart: undefined }, ...(await batches())];
}
