// What cleanUp() costs against the number of entries that have expired, among many that have not.
// Time is fake, so that exactly the chosen entries expire.

import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { FakeTicker } from 'threadcache/testing';
import { sharedBuilder } from './lib/contenders.js';
import { formatCount, formatTime } from './lib/format.js';
import { medians } from './lib/measure.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { keyOf, makeString } from './lib/workload.js';

const LIVE_ENTRIES = quick ? 20_000 : 1_000_000;
const EXPIRED_COUNTS = quick ? [0, 100, 1000] : [0, 1000, 100_000];
const CAPACITY = LIVE_ENTRIES + Math.max(...EXPIRED_COUNTS);
const SHORT_LIFE_MS = 1000;
const LONG_LIFE_MS = 24 * 60 * 60 * 1000;
const ROUNDS = quick ? 3 : 7;

interface Cleanable {
  put(key: string, value: string, options?: { ttl: number }): void;
  cleanUp(): void;
  size(): number;
}

function openCaches(ticker: FakeTicker): Record<'ours' | 'peer', Cleanable> {
  const cache = sharedBuilder(CAPACITY).expireAfterWrite(LONG_LIFE_MS).ticker(ticker).build();
  const perf = { now: () => ticker.read() };
  const lru = new LRUCache({ max: CAPACITY, ttl: LONG_LIFE_MS, perf });
  return {
    ours: {
      put: (key, value, options) => cache.put(key, value, options),
      cleanUp: () => cache.cleanUp(),
      size: () => cache.size(),
    },
    peer: {
      put: (key, value, options) => lru.set(key, value, options),
      cleanUp: () => lru.purgeStale(),
      size: () => lru.size,
    },
  };
}

export default async function cleanUp(): Promise<Table[]> {
  const ticker = new FakeTicker();
  // lru-cache takes a write at time zero for one with no lifetime.
  ticker.advance(1);
  const { ours, peer } = openCaches(ticker);
  const value = makeString(0);
  progress(`Filling with ${formatCount(LIVE_ENTRIES)} entries`);
  for (const { put } of [ours, peer]) {
    for (let index = 0; index < LIVE_ENTRIES; index++) put(keyOf(index), value);
  }

  async function timeCleanUp({ put, cleanUp, size }: Cleanable, expired: number): Promise<number> {
    const shortLife = { ttl: SHORT_LIFE_MS };
    for (let index = 0; index < expired; index++)
      put(keyOf(LIVE_ENTRIES + index), value, shortLife);
    ticker.advance(2 * SHORT_LIFE_MS);
    // lru-cache trusts its last reading of the clock until a 1 ms timer has fired.
    await sleep(3);
    const sizeBefore = size();
    const start = performance.now();
    cleanUp();
    const elapsedNs = (performance.now() - start) * 1e6;
    if (sizeBefore !== LIVE_ENTRIES + expired || size() !== LIVE_ENTRIES) {
      throw new Error(`With ${expired} expired, the size went from ${sizeBefore} to ${size()}`);
    }
    return elapsedNs;
  }

  // Once before the clock matters, so that the first rows do not time the compiler.
  for (const cache of [ours, peer]) await timeCleanUp(cache, Math.max(...EXPIRED_COUNTS));

  const rows = [];
  for (const expired of EXPIRED_COUNTS) {
    progress(`${formatCount(expired)} expired`);
    const times = await medians(
      { ours: () => timeCleanUp(ours, expired), peer: () => timeCleanUp(peer, expired) },
      ROUNDS,
    );
    rows.push([formatCount(expired), formatTime(times.ours), formatTime(times.peer)]);
  }
  return [
    {
      title: `\`cleanUp()\` beside ${formatCount(LIVE_ENTRIES)} live entries`,
      columns: ['Expired', 'threadcache', 'lru-cache `purgeStale`'],
      rows,
    },
  ];
}
