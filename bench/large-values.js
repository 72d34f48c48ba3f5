// Large values. Every contender here hands the caller a copy, so the time is mostly that of copying.

import { batchedLmdbPut, fill, filledLmdb, sharedBuilder } from './lib/contenders.js';
import { compareTimes, formatCount, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { race } from './lib/measure.js';
import { progress } from './lib/settings.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

const SIZES = [
  { size: '10 KB', bytes: 10 * 2 ** 10, keyCount: 1000 },
  { size: '1 MB', bytes: 2 ** 20, keyCount: 100 },
];

export async function measureLargeValues(kind, bytes, keyCount) {
  const makeValue = (index) =>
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
  return { Hit: hit, '`put`': put };
}

export default async function largeValues() {
  const rows = [];
  for (const { size, bytes, keyCount } of SIZES) {
    for (const kind of ['string', 'Buffer']) {
      progress(`${size} ${kind}`);
      const results = await inFreshProcess(
        import.meta.url,
        'measureLargeValues',
        kind,
        bytes,
        keyCount,
      );
      for (const [work, { threadcache, lmdb }] of Object.entries(results)) {
        const times = [formatTime(threadcache), formatTime(lmdb), compareTimes(threadcache, lmdb)];
        rows.push([`${size} ${kind}`, formatCount(keyCount), work, ...times]);
      }
    }
  }
  const columns = ['Value', 'Keys', 'Work', 'threadcache', 'lmdb', 'Ratio'];
  return [{ title: 'Large values', columns, rows }];
}
