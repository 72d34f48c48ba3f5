// What a hit costs. Every key is present, so every call hits.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { Cache } from 'threadcache';
import { fill, filledLmdb, filledLru, filledSharedMap, sharedBuilder } from './lib/contenders.js';
import { race } from './lib/measure.js';
import { speedTable, timesAsFast, timesTheTime } from './lib/speed-table.js';
import type { Table } from './lib/table.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

/** Lets the thread decode what it will keep, as filling a peer lets that make its own copies. */
function warmed<C extends Pick<Cache<string, unknown>, 'getIfPresent'>>(
  cache: C,
  requests: string[],
): C {
  for (const key of requests) cache.getIfPresent(key);
  return cache;
}

export function frozenHit(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = warmed(
    fill(sharedBuilder(keyCount).frozenValues().build(), keys, makeObject),
    keys,
  );
  const lru = filledLru(keys, makeObject);
  return race(
    { threadcache: (key) => cache.getIfPresent(key), 'lru-cache': (key) => lru.get(key) },
    zipfSequence(keys),
  );
}

export function stringHit(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = warmed(
    fill(sharedBuilder(keyCount).build(), keys, makeString),
    zipfSequence(keys, 2),
  );
  const db = filledLmdb(keys, makeString);
  const map = filledSharedMap(keys, makeString);
  const lru = filledLru(keys, makeString);
  return race(
    {
      threadcache: (key) => cache.getIfPresent(key),
      lmdb: (key) => db.get(key),
      sharedmap: (key) => map.get(key),
      'lru-cache': (key) => lru.get(key),
    },
    zipfSequence(keys),
  );
}

/** Starts a thread that owns the objects, and returns a function that asks it for one. */
async function startOwner(keyCount: number) {
  const owner = new Worker(new URL('workers/owner.js', import.meta.url), { workerData: keyCount });
  await once(owner, 'message');
  let deliver: (value: unknown) => void;
  owner.on('message', (value: unknown) => deliver(value));
  return (key: string) =>
    new Promise((resolve) => {
      deliver = resolve;
      owner.postMessage(key);
    });
}

export async function objectHit(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeObject);
  const db = filledLmdb(keys, makeObject);
  const lru = filledLru(keys, (index) => JSON.stringify(makeObject(index)));
  return race(
    {
      threadcache: (key) => cache.getIfPresent(key),
      lmdb: (key) => db.get(key),
      'lru-cache + JSON.parse': (key) => JSON.parse(lru.get(key) as string),
      postMessage: { call: await startOwner(keyCount), awaited: true },
    },
    zipfSequence(keys),
  );
}

export function awaitedHit(keyCount: number) {
  const keys = makeKeys(keyCount);
  const neverLoad = (key: string): object => {
    throw new Error(`${key} should have been a hit`);
  };
  const cache = warmed(
    fill(sharedBuilder(keyCount).frozenValues().build(neverLoad), keys, makeObject),
    keys,
  );
  const lru = filledLru<object>(keys, makeObject, { fetchMethod: neverLoad });
  return race(
    {
      threadcache: { call: (key: string) => cache.get(key), awaited: true },
      'lru-cache fetch': { call: (key: string) => lru.fetch(key), awaited: true },
    },
    zipfSequence(keys),
  );
}

export default async function hits(): Promise<Table[]> {
  const table = await speedTable(import.meta.url, 'Hits', [
    { name: 'Frozen hit', measure: frozenHit, targets: { 'lru-cache': timesTheTime(1.5, 2) } },
    { name: 'String hit', measure: stringHit, targets: { lmdb: timesAsFast(3) } },
    {
      name: 'Object hit, own copy',
      measure: objectHit,
      targets: {
        lmdb: timesAsFast(1.6),
        'lru-cache + JSON.parse': timesAsFast(2),
        postMessage: timesAsFast(50),
      },
      notCharted: 'postMessage',
    },
    {
      name: '`await get`, frozen',
      measure: awaitedHit,
      targets: { 'lru-cache fetch': timesAsFast(1) },
    },
  ]);
  return [table];
}
