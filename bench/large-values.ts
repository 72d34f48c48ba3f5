// Large values. Every contender here hands the caller a copy, so the time is mostly that of copying.

import { batchedLmdbPut, fill, filledLmdb, sharedBuilder } from './lib/contenders.js';
import { formatCount, timeAndRatio } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { race } from './lib/measure.js';
import { progress } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

const SIZES = [
  { size: '10 KB', bytes: 10 * 2 ** 10, keyCount: 1000 },
  { size: '1 MB', bytes: 2 ** 20, keyCount: 100 },
];

export async function measureLargeValues(kind: string, bytes: number, keyCount: number) {
  const makeValue = (index: number) =>
    kind === 'string' ? makeString(index, bytes) : Buffer.alloc(bytes, `value ${index} `);
  const keys = makeKeys(keyCount);
  const sequence = zipfSequence(keys);
  const cache = fill(sharedBuilder(keyCount).build(), keys, makeValue);
  const db = filledLmdb(keys, makeValue);
  const value = makeValue(0);
  const hit = await race(
    { threadcache: (key) => cache.getIfPresent(key), lmdb: (key) => db.get(key) },
    sequence,
  );
  const put = await race(
    { threadcache: (key) => cache.put(key, value), lmdb: batchedLmdbPut(db, () => value) },
    sequence,
    { returnsNothing: true },
  );
  return [hit, put];
}

export default async function largeValues(): Promise<Table[]> {
  const rows = [];
  for (const { size, bytes, keyCount } of SIZES) {
    for (const kind of ['string', 'Buffer']) {
      progress(`${size} ${kind}`);
      const results = await inFreshProcess(
        import.meta.url,
        measureLargeValues,
        kind,
        bytes,
        keyCount,
      );
      const cells = results.map(({ threadcache, lmdb }) => timeAndRatio(threadcache, lmdb));
      rows.push([`${size} ${kind}`, formatCount(keyCount), ...cells]);
    }
  }
  return [
    { title: 'Large values, against lmdb', columns: ['Value', 'Keys', 'Hit', '`put`'], rows },
  ];
}
