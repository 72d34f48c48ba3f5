// What a second tier costs a hit, and how soon another process hears of an invalidation.

import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { tiered } from 'threadcache/tiered';
import { atMost, formatCount, formatRatio, formatTime, TARGET_COLUMNS } from './lib/format.js';
import { quantile, race } from './lib/measure.js';
import { startRedis } from './lib/redis-server.js';
import { KEY_COUNTS, progress, quick } from './lib/settings.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

const HITS_TITLE = 'A local hit through `tiered`';
const WARM_UP_INVALIDATIONS = quick ? 20 : 500;
const INVALIDATIONS = quick ? 100 : 2000;
const KEYS_PER_FILL = 1000;

const openTier = (url, prefix) => redisTier({ url, prefix, ttl: '1h', timeout: '30s' });

/** The plain cache is the one in front, so that both calls read the very same entries. */
async function timeHits(url, kind, makeValue, keyCount) {
  const name = `${kind}-${keyCount}`;
  const keys = makeKeys(keyCount);
  const values = new Map(keys.map((key, i) => [key, makeValue(i)]));
  const load = (key) => values.get(key);
  const builder = CacheBuilder.newBuilder().maximumSize(keyCount).expireAfterWrite('1h');
  const front = tiered(builder.shared(name), openTier(url, name), load);
  const plain = front.local;
  // A hit is the same however its entry came, so Redis is spared all but the first keys.
  await front.getAll(keys.slice(0, KEYS_PER_FILL));
  plain.putAll([...values].slice(KEYS_PER_FILL));

  const ns = await race(
    {
      plain: { call: (key) => plain.get(key), awaited: true },
      tiered: { call: (key) => front.get(key), awaited: true },
    },
    zipfSequence(keys),
  );
  await front.close();
  const ratio = ns.tiered / ns.plain;
  const times = [formatTime(ns.plain), formatTime(ns.tiered), formatRatio(ratio)];
  return [kind, formatCount(keyCount), ...times, ...atMost(ratio, 1.5)];
}

/** The other process: it holds each key in turn, and reports the time at which the key left. */
function watchInvalidations(url) {
  const builder = CacheBuilder.newBuilder().removalListener(() =>
    process.send(String(process.hrtime.bigint())),
  );
  const cache = tiered(builder.shared('watcher'), openTier(url, 'invalidations'), String);
  process.on('message', (key) => cache.get(key).then(() => process.send('held')));
  process.send('ready');
}

async function timeInvalidations(url) {
  const watcher = fork(fileURLToPath(import.meta.url), ['watch', url]);
  const cache = tiered(CacheBuilder.newBuilder(), openTier(url, 'invalidations'));
  watcher.once('exit', (code) => assert.equal(code, 0, 'The watching process failed.'));
  const [untilReturnNs, untilDropNs] = [[], []];
  await once(watcher, 'message');
  for (let key = 0; key < WARM_UP_INVALIDATIONS + INVALIDATIONS; key++) {
    watcher.send(key);
    await once(watcher, 'message');
    const dropped = once(watcher, 'message');
    // hrtime is the machine's monotonic clock, and reads the same in both processes.
    const start = process.hrtime.bigint();
    await cache.invalidate(key);
    untilReturnNs.push(Number(process.hrtime.bigint() - start));
    untilDropNs.push(Number(BigInt((await dropped)[0]) - start));
  }
  watcher.disconnect();
  await cache.close();
  const rowOf = (label, times) => [
    label,
    ...[0.5, 0.99].map((at) => formatTime(quantile(times.slice(WARM_UP_INVALIDATIONS), at))),
  ];
  return [
    rowOf('The call returns', untilReturnNs),
    rowOf("The entry leaves another process's shared memory", untilDropNs),
  ];
}

export default async function measureTiered() {
  const redis = await startRedis();
  if (!redis) return [{ title: HITS_TITLE, skipped: 'redis-server is not installed' }];
  try {
    const hits = [];
    for (const [kind, makeValue] of Object.entries({ String: makeString, Object: makeObject })) {
      for (const keyCount of KEY_COUNTS) {
        progress(`${kind} hits through a tier, ${formatCount(keyCount)} keys`);
        hits.push(await timeHits(redis.url, kind, makeValue, keyCount));
      }
    }
    progress('invalidations between two processes');
    return [
      {
        title: HITS_TITLE,
        columns: [
          'Value',
          'Keys',
          '`await cache.get`',
          '`await tiered.get`',
          'Ratio',
          ...TARGET_COLUMNS,
        ],
        rows: hits,
        note: 'The plain cache is `tiered.local`. Its entries live for an hour, so hits read the clock.',
      },
      {
        title: 'An invalidation through Redis',
        columns: ['From the call of `invalidate` until', 'Median', '99th percentile'],
        rows: await timeInvalidations(redis.url),
        note: `${formatCount(INVALIDATIONS)} invalidations, one at a time, with Redis on loopback.`,
      },
    ];
  } finally {
    redis.stop();
  }
}

if (process.argv[2] === 'watch') watchInvalidations(process.argv[3]);
