// threadcache and its in-process peers, each with its best ordinary settings.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { threadId } from 'node:worker_threads';
import { type RootDatabase, open } from 'lmdb';
import { LRUCache } from 'lru-cache';
import sharedmap from 'sharedmap';
import { type Cache, CacheBuilder } from 'threadcache';
import type { Contender } from './measure.js';
import { KEY_BYTES } from './workload.js';

type MakeValue<V> = (index: number) => V;

/** The package's default export is the class, though its declarations say otherwise. */
const SharedMap = sharedmap as unknown as typeof sharedmap.SharedMap;

let cachesNamed = 0;

/** The cache under test: shared, bounded by size, with the default policy. */
export function sharedBuilder(maximumSize: number) {
  return CacheBuilder.newBuilder()
    .shared(`bench-${threadId}-${cachesNamed++}`)
    .maximumSize(maximumSize);
}

/** Puts `makeValue(index)` under each key of a threadcache, and returns the cache. */
export function fill<V, C extends Pick<Cache<string, V>, 'put'>>(
  cache: C,
  keys: string[],
  makeValue: MakeValue<V>,
): C {
  keys.forEach((key, index) => cache.put(key, makeValue(index)));
  return cache;
}

export function filledLru<V extends NonNullable<unknown>>(
  keys: string[],
  makeValue: MakeValue<V>,
  options: Pick<LRUCache.OptionsBase<string, V, unknown>, 'fetchMethod' | 'memoMethod'> = {},
): LRUCache<string, V> {
  const lru = new LRUCache<string, V>({ max: keys.length, ...options });
  keys.forEach((key, index) => lru.set(key, makeValue(index)));
  return lru;
}

/** A quarter full, so that its chains are short, with slots that just fit a string and its end mark. */
export function filledSharedMap(keys: string[], makeValue: MakeValue<string>) {
  const map = new SharedMap(keys.length * 4, KEY_BYTES + 1, makeValue(0).length + 1);
  keys.forEach((key, index) => map.set(key, makeValue(index)));
  return map;
}

/** As a cache would use it: writing to its memory map, and never waiting for the disk. */
export function filledLmdb<V>(keys: string[], makeValue: MakeValue<V>): RootDatabase<V, string> {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-bench-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const sample = makeValue(0);
  const encoding =
    typeof sample === 'string'
      ? { encoding: 'string' as const }
      : sample instanceof Uint8Array
        ? { encoding: 'binary' as const }
        : { sharedStructuresKey: Symbol.for('structures') };
  const db = open<V, string>({ path: folder, noSync: true, useWritemap: true, ...encoding });
  db.transactionSync(() => keys.forEach((key, index) => db.putSync(key, makeValue(index))));
  return db;
}

/** A contender that writes to lmdb the fast way: queued, and committed once in a round. */
export function batchedLmdbPut<V>(
  db: RootDatabase<V, string>,
  nextValue: () => V,
): Contender<string> {
  return { call: (key: string) => db.put(key, nextValue()), settle: () => db.committed };
}
