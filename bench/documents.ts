// Real documents. Every set has its own cache, and all are in one process and have been used before
// any is timed, so that no call site has seen only one shape.

import { LRUCache } from 'lru-cache';
import { CacheBuilder } from 'threadcache';
import { barsOf } from './lib/chart.js';
import { fill, filledLmdb } from './lib/contenders.js';
import { CREDITS, type DocumentSet, SETS } from './lib/document-sets.js';
import {
  TARGET_COLUMNS,
  formatBytes,
  formatCount,
  formatRatio,
  formatTime,
  timeAndRatio,
  verdict,
} from './lib/format.js';
import { exercise, race } from './lib/measure.js';
import { isWanted, progress } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { makeKeys } from './lib/workload.js';

const MAXIMUM_BYTES = 64 * 2 ** 20;
const LIFETIME_MS = 60 * 60 * 1000;
const LEAST_HIT_SPEED = 1.5;
const MOST_PUT_TIME = 1.5;
const MOST_MEMORY = 1.25;
const JSON_PEER = 'lru-cache + JSON';

/** Fills each contender with the set. Calls take the index of a document. */
function prepare(set: DocumentSet) {
  // Each is parsed by itself, as a response is.
  const texts = set.load().map((document) => JSON.stringify(document));
  const documents = texts.map((text) => JSON.parse(text) as object);
  const keys = makeKeys(documents.length);
  const cache = CacheBuilder.newBuilder()
    .shared(`bench-${set.name}`)
    .maximumBytes(MAXIMUM_BYTES)
    .expireAfterWrite(LIFETIME_MS)
    .build<string, object>();
  fill(cache, keys, (index) => documents[index]);
  const lru = new LRUCache<string, string>({ max: keys.length, ttl: LIFETIME_MS });
  keys.forEach((key, index) => lru.set(key, texts[index]));
  const db = filledLmdb(keys, (index) => documents[index]);
  return {
    ...set,
    indexes: [...keys.keys()],
    jsonBytes: texts.reduce((sum, text) => sum + Buffer.byteLength(text), 0),
    // After one write of each, when the fewest shapes have earned a place.
    usedBytes: cache.memoryUsage().used,
    hits: {
      threadcache: (index: number) => cache.getIfPresent(keys[index]),
      lmdb: (index: number) => db.get(keys[index]),
      [JSON_PEER]: (index: number): unknown => JSON.parse(lru.get(keys[index]) as string),
    },
    puts: {
      threadcache: (index: number) => cache.put(keys[index], documents[index]),
      [JSON_PEER]: (index: number) => lru.set(keys[index], JSON.stringify(documents[index])),
    },
  };
}

export default async function documents(): Promise<Table[]> {
  const sets = SETS.map(prepare);
  for (const { hits, indexes } of sets) {
    for (const hit of Object.values(hits)) await exercise(hit, indexes, indexes.length);
  }
  const rows = [];
  const groups = [];
  for (const { name, indexes, hits, puts, usedBytes, jsonBytes } of sets) {
    if (!isWanted(name)) continue;
    progress(name);
    const hit = await race(hits, indexes);
    const put = await race(puts, indexes, { returnsNothing: true });
    const peerNs = Math.min(hit.lmdb, hit[JSON_PEER]);
    const holds =
      peerNs / hit.threadcache >= LEAST_HIT_SPEED &&
      put.threadcache / put[JSON_PEER] <= MOST_PUT_TIME &&
      usedBytes / jsonBytes <= MOST_MEMORY;
    rows.push([
      `${name} (${formatCount(indexes.length)})`,
      timeAndRatio(hit.threadcache, peerNs),
      timeAndRatio(put.threadcache, put[JSON_PEER]),
      `${formatBytes(usedBytes / indexes.length)}, ${formatRatio(usedBytes / jsonBytes)}`,
      `≤ ${(1 / LEAST_HIT_SPEED).toFixed(2)}×, ${MOST_PUT_TIME}×, ${MOST_MEMORY}×`,
      verdict(holds),
    ]);
    groups.push({ label: name, bars: barsOf(hit, formatTime) });
  }
  const caption = 'Time per hit. Shorter is better. Each group has its own scale.';
  return [
    {
      title: 'Per real document',
      columns: ['Documents', 'Hit', '`put`', 'Shared memory', ...TARGET_COLUMNS],
      rows,
      note: `A hit is against the faster of lmdb and lru-cache with \`JSON.parse\`, a \`put\` against lru-cache with \`JSON.stringify\`, and memory against the JSON in UTF-8. ${CREDITS}`,
      chart: { title: 'Hits on real documents', caption, groups },
    },
  ];
}
