// What a hit costs. Every key is present, so every call hits.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { fill, filledLmdb, filledLru, filledSharedMap, sharedBuilder } from './lib/contenders.js';
import { race } from './lib/measure.js';
import { speedTable, timesAsFast, timesTheTime } from './lib/speed-table.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

/** Lets the thread decode what it will keep, as filling a peer lets that make its own copies. */
function warmed(cache, requests) {
  for (const key of requests) cache.getIfPresent(key);
  return cache;
}

export function frozenHit(keyCount) {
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

export function stringHit(keyCount) {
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
async function startOwner(keyCount) {
  const owner = new Worker(new URL('workers/owner.js', import.meta.url), { workerData: keyCount });
  await once(owner, 'message');
  let deliver;
  owner.on('message', (value) => deliver(value));
  return (key) =>
    new Promise((resolve) => {
      deliver = resolve;
      owner.postMessage(key);
    });
}

export async function objectHit(keyCount) {
  const keys = makeKeys(keyCount);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeObject);
  const db = filledLmdb(keys, makeObject);
  const lru = filledLru(keys, (index) => JSON.stringify(makeObject(index)));
  return race(
    {
      threadcache: (key) => cache.getIfPresent(key),
      lmdb: (key) => db.get(key),
      'lru-cache + JSON.parse': (key) => JSON.parse(lru.get(key)),
      'postMessage round trip': { call: await startOwner(keyCount), awaited: true },
    },
    zipfSequence(keys),
  );
}

export function awaitedHit(keyCount) {
  const keys = makeKeys(keyCount);
  const neverLoad = (key) => {
    throw new Error(`${key} should have been a hit`);
  };
  const cache = warmed(
    fill(sharedBuilder(keyCount).frozenValues().build(neverLoad), keys, makeObject),
    keys,
  );
  const lru = filledLru(keys, makeObject, { fetchMethod: neverLoad });
  return race(
    {
      threadcache: { call: (key) => cache.get(key), awaited: true },
      'lru-cache fetch': { call: (key) => lru.fetch(key), awaited: true },
    },
    zipfSequence(keys),
  );
}

export default async function hits() {
  const table = await speedTable(import.meta.url, 'Hits', [
    { name: 'Frozen hit', measure: frozenHit, targets: { 'lru-cache': timesTheTime(1.5, 2) } },
    { name: 'String hit', measure: stringHit, targets: { lmdb: timesAsFast(3) } },
    {
      name: 'Object hit, own copy',
      measure: objectHit,
      targets: {
        lmdb: timesAsFast(1.6),
        'lru-cache + JSON.parse': timesAsFast(2),
        'postMessage round trip': timesAsFast(50),
      },
      notCharted: 'postMessage round trip',
    },
    {
      name: '`await get`, frozen',
      measure: awaitedHit,
      targets: { 'lru-cache fetch': timesAsFast(1) },
    },
  ]);
  return [table];
}
