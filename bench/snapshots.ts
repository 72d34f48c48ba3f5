// Saving and loading real documents, against JSON lines from and to an lru-cache that holds the
// objects. Each of the four runs in a process of its own.

import { once } from 'node:events';
import { createReadStream, createWriteStream, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { performance } from 'node:perf_hooks';
import { createInterface } from 'node:readline';
import { finished } from 'node:stream/promises';
import { LRUCache } from 'lru-cache';
import { type Cache, CacheBuilder } from 'threadcache';
import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
import { SETS } from './lib/document-sets.js';
import { TARGET_COLUMNS, atMost, formatBytes, formatCount, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { keyOf } from './lib/workload.js';

const ENTRIES = quick ? 5000 : 100_000;
const MOST_TIME = 3;
const MOST_EXTRA_BYTES = 64e6;
const LONGEST_PAUSE_NS = 50e6;

interface Cost {
  ns: number;
  longestPauseNs: number;
  /** The most that the process grew by, besides the cache's shared memory. */
  extraBytes: number;
}

function fill(put: (key: string, document: object) => unknown): void {
  const documents = SETS.flatMap((set) => set.load());
  for (let index = 0; index < ENTRIES; index++) {
    put(keyOf(index), documents[index % documents.length]);
  }
}

function newCache(): Cache<string, object> {
  return CacheBuilder.newBuilder()
    .shared('bench')
    .maximumBytes('1GB')
    .expireAfterWrite('1h')
    .build();
}

/** `work` returns how many entries it has copied. */
async function costOf(work: () => Promise<number>, cache?: Cache<string, object>): Promise<Cost> {
  const ownBytes = (): number => process.memoryUsage.rss() - (cache?.memoryUsage().allocated ?? 0);
  globalThis.gc?.();
  const [start, bytesBefore] = [performance.now(), ownBytes()];
  let [lastTurn, longestPauseMs, extraBytes] = [start, 0, 0];
  const look = (): void => {
    longestPauseMs = Math.max(longestPauseMs, performance.now() - lastTurn);
    extraBytes = Math.max(extraBytes, ownBytes() - bytesBefore);
    lastTurn = performance.now();
  };
  const timer = setInterval(look, 2);
  const entries = await work();
  clearInterval(timer);
  look();
  if (entries !== ENTRIES) throw new Error(`Only ${entries} entries were copied`);
  return { ns: (lastTurn - start) * 1e6, longestPauseNs: longestPauseMs * 1e6, extraBytes };
}

export function save(path: string): Promise<Cost> {
  const cache = newCache();
  fill((key, document) => cache.put(key, document));
  return costOf(async () => (await saveSnapshot(cache, path)).entries, cache);
}

export function load(path: string): Promise<Cost> {
  const cache = newCache();
  return costOf(async () => (await loadSnapshot(cache, path)).entries, cache);
}

export function writeLines(path: string): Promise<Cost> {
  const lru = new LRUCache<string, object>({ max: ENTRIES });
  fill((key, document) => lru.set(key, document));
  return costOf(async () => {
    const file = createWriteStream(path, { highWaterMark: 2 ** 19 });
    for (const entry of lru)
      if (!file.write(`${JSON.stringify(entry)}\n`)) await once(file, 'drain');
    await finished(file.end());
    return lru.size;
  });
}

export function readLines(path: string): Promise<Cost> {
  const lru = new LRUCache<string, object>({ max: ENTRIES });
  return costOf(async () => {
    for await (const line of createInterface(createReadStream(path))) {
      lru.set(...(JSON.parse(line) as [string, object]));
    }
    return lru.size;
  });
}

export default async function snapshots(): Promise<Table[]> {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-bench-'));
  const rows = [];
  try {
    for (const [work, ours, peer] of [
      ['Save', save, writeLines],
      ['Load', load, readLines],
    ] as const) {
      progress(work);
      const cost = await inFreshProcess(import.meta.url, ours, join(folder, 'snapshot'));
      const { ns } = await inFreshProcess(import.meta.url, peer, join(folder, 'lines'));
      const [, verdict] = atMost(
        Math.max(
          cost.ns / ns / MOST_TIME,
          cost.extraBytes / MOST_EXTRA_BYTES,
          cost.longestPauseNs / LONGEST_PAUSE_NS,
        ),
        1,
      );
      rows.push([
        work,
        formatTime(cost.ns),
        formatTime(ns),
        formatBytes(cost.extraBytes),
        formatTime(cost.longestPauseNs),
        `≤ ${MOST_TIME}×, 64 MB, 50 ms`,
        verdict,
      ]);
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
  return [
    {
      title: `Snapshots of ${formatCount(ENTRIES)} real documents`,
      columns: ['Work', 'Time', 'JSON lines', 'Extra memory', 'Longest pause', ...TARGET_COLUMNS],
      rows,
      note: 'The four sets, repeated. Only the snapshot is synced to the disk.',
    },
  ];
}
