// threadcache and its in-process peers, each with its best ordinary settings.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { threadId } from 'node:worker_threads';
import { open } from 'lmdb';
import { LRUCache } from 'lru-cache';
import SharedMap from 'sharedmap';
import { CacheBuilder } from 'threadcache';
import { KEY_BYTES } from './workload.js';

let cachesNamed = 0;

/** The cache under test: shared, bounded by size, with the default policy. */
export function sharedBuilder(maximumSize) {
  return CacheBuilder.newBuilder()
    .shared(`bench-${threadId}-${cachesNamed++}`)
    .maximumSize(maximumSize);
}

/** Puts `makeValue(index)` under each key of a threadcache, and returns the cache. */
export function fill(cache, keys, makeValue) {
  keys.forEach((key, index) => cache.put(key, makeValue(index)));
  return cache;
}

export function filledLru(keys, makeValue, options = {}) {
  const lru = new LRUCache({ max: keys.length, ...options });
  keys.forEach((key, index) => lru.set(key, makeValue(index)));
  return lru;
}

/** A quarter full, so that its chains are short, with slots that just fit a string and its end mark. */
export function filledSharedMap(keys, makeValue) {
  const map = new SharedMap(keys.length * 4, KEY_BYTES + 1, makeValue(0).length + 1);
  keys.forEach((key, index) => map.set(key, makeValue(index)));
  return map;
}

/** As a cache would use it: writing to its memory map, and never waiting for the disk. */
export function filledLmdb(keys, makeValue) {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-bench-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const sample = makeValue(0);
  const encoding =
    typeof sample === 'string'
      ? { encoding: 'string' }
      : sample instanceof Uint8Array
        ? { encoding: 'binary' }
        : { sharedStructuresKey: Symbol.for('structures') };
  const db = open({ path: folder, noSync: true, useWritemap: true, ...encoding });
  db.transactionSync(() => keys.forEach((key, index) => db.putSync(key, makeValue(index))));
  return db;
}

/** A contender that writes to lmdb the fast way: queued, and committed once in a round. */
export function batchedLmdbPut(db, nextValue) {
  return { call: (key) => db.put(key, nextValue()), settle: () => db.committed };
}
