// How throughput grows from one thread to two, on one cache. Both threads ask for the same popular
// keys, so they contend as much as this workload can.

import { performance } from 'node:perf_hooks';
import { type CacheHandle, attach } from 'threadcache';
import { fill, sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atLeast, formatCount, formatRatio } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { ROUND_MS, medians } from './lib/measure.js';
import { KEY_COUNTS, isWanted, progress } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { type Ask, startThread } from './lib/threads.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

const MIXES = [
  { name: 'Reads', writesInFour: 0, target: 1.7 },
  { name: '25% writes', writesInFour: 1, target: 1.4 },
];
const WINDOW_MS = 2 * ROUND_MS;
const TIME_TO_WAKE_MS = 5;
const BATCH = 256;

/** The same in every thread. */
const nowMs = () => performance.timeOrigin + performance.now();

/** In a worker: returns a function that works from `startMs` for one window and counts its calls. */
export function prepareWorker(
  handle: CacheHandle,
  keyCount: number,
  writesInFour: number,
  seed: number,
) {
  const cache = attach(handle);
  const sequence = zipfSequence(makeKeys(keyCount), seed);
  const value = makeString(seed);
  let position = 0;

  function runBatch() {
    for (let call = 0; call < BATCH; call++) {
      const key = sequence[position + call];
      if ((call & 3) < writesInFour) cache.put(key, value);
      else if (cache.getIfPresent(key) === undefined) throw new Error(`${key} was a miss`);
    }
    position = (position + BATCH) % sequence.length;
  }

  return (startMs: number) => {
    while (nowMs() < startMs);
    let calls = 0;
    for (; nowMs() < startMs + WINDOW_MS; calls += BATCH) runBatch();
    return calls;
  };
}

/** All threads get the same window of time, so one that starts late cannot make up for it. */
async function callsPerSecond(workers: Ask<number, number>[]): Promise<number> {
  const startMs = nowMs() + TIME_TO_WAKE_MS;
  const calls = await Promise.all(workers.map((work) => work(startMs)));
  return (calls.reduce((sum, count) => sum + count) * 1000) / WINDOW_MS;
}

export async function measureScaling(keyCount: number, writesInFour: number) {
  const cache = fill(sharedBuilder(keyCount).build(), makeKeys(keyCount), makeString);
  const workers = await Promise.all(
    [1, 2].map((seed) =>
      startThread(import.meta.url, prepareWorker, cache.handle(), keyCount, writesInFour, seed),
    ),
  );
  for (let warmUp = 0; warmUp < 5; warmUp++) await callsPerSecond(workers);
  let turn = 0;
  return medians({
    one: () => callsPerSecond([workers[turn++ % 2]]),
    two: () => callsPerSecond(workers),
  });
}

export default async function threads(): Promise<Table[]> {
  const rows = [];
  const sizes = KEY_COUNTS.map((keyCount) => `${formatCount(keyCount)} keys`);
  for (const { name, writesInFour, target } of MIXES.filter((mix) => isWanted(mix.name))) {
    const rates = [];
    for (const [size, keyCount] of KEY_COUNTS.entries()) {
      progress(`${name}, ${sizes[size]}`);
      rates.push(await inFreshProcess(import.meta.url, measureScaling, keyCount, writesInFour));
    }
    const cells = rates.map(
      ({ one, two }) => `${(two / 1e6).toFixed(2)} M/s, ${formatRatio(two / one)}`,
    );
    const leastGain = Math.min(...rates.map(({ one, two }) => two / one));
    rows.push([name, ...cells, ...atLeast(leastGain, target)]);
  }
  const columns = ['Work', ...sizes, ...TARGET_COLUMNS];
  return [{ title: "Two threads' calls per second, against one's", columns, rows }];
}
