// What a write costs: over a key that is present, and of a new key into a full cache.

import {
  batchedLmdbPut,
  fill,
  filledLmdb,
  filledLru,
  filledSharedMap,
  sharedBuilder,
} from './lib/contenders.js';
import { race } from './lib/measure.js';
import { speedTable, timesAsFast } from './lib/speed-table.js';
import type { Table } from './lib/table.js';
import { coldSequence, makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

const WRITES = { returnsNothing: true };

/** Returns a source of values that changes on each call, so that no cache can skip a write. */
function changingValues<V>(makeValue: (index: number) => V): () => V {
  const values = Array.from({ length: 256 }, (_, index) => makeValue(index));
  let calls = 0;
  return () => values[(calls = (calls + 1) & 255)];
}

export function stringPut(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeString);
  const map = filledSharedMap(keys, makeString);
  const db = filledLmdb(keys, makeString);
  const lru = filledLru(keys, makeString);
  const nextValue = changingValues(makeString);
  return race(
    {
      threadcache: (key) => cache.put(key, nextValue()),
      sharedmap: (key) => map.set(key, nextValue()),
      'lmdb, batched': batchedLmdbPut(db, nextValue),
      'lru-cache': (key) => lru.set(key, nextValue()),
    },
    zipfSequence(keys),
    WRITES,
  );
}

export function objectPut(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeObject);
  const db = filledLmdb(keys, makeObject);
  const lru = filledLru(keys, (index) => JSON.stringify(makeObject(index)));
  const nextValue = changingValues(makeObject);
  return race(
    {
      threadcache: (key) => cache.put(key, nextValue()),
      'lmdb, batched': batchedLmdbPut(db, nextValue),
      'lru-cache + JSON.stringify': (key) => lru.set(key, JSON.stringify(nextValue())),
    },
    zipfSequence(keys),
    WRITES,
  );
}

/** A full cache, and keys that it does not hold. */
export function evictingPut(keyCount: number) {
  const keys = makeKeys(keyCount);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeString);
  const lru = filledLru(keys, makeString);
  const nextValue = changingValues(makeString);
  return race(
    {
      threadcache: (key) => cache.put(key, nextValue()),
      'lru-cache': (key) => lru.set(key, nextValue()),
    },
    coldSequence(keyCount),
    WRITES,
  );
}

export default async function writes(): Promise<Table[]> {
  const table = await speedTable(import.meta.url, 'Writes', [
    { name: 'String `put`', measure: stringPut, targets: { sharedmap: timesAsFast(3) } },
    { name: 'Object `put`', measure: objectPut },
    { name: 'String `put`, evicting', measure: evictingPut },
  ]);
  return [table];
}
