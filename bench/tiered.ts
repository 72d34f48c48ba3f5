// What a second tier costs a hit, and how soon another process hears of an invalidation.

import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { tiered } from 'threadcache/tiered';
import { atMost, formatCount, formatTime, timeAndRatio, TARGET_COLUMNS } from './lib/format.js';
import { quantile, race } from './lib/measure.js';
import { startRedis } from './lib/redis-server.js';
import { KEY_COUNTS, progress, quick } from './lib/settings.js';
import type { Outcome } from './lib/table.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

const HITS_TITLE = 'A hit through `tiered`, against its `local` cache';
const WARM_UP_INVALIDATIONS = quick ? 20 : 500;
const INVALIDATIONS = quick ? 100 : 2000;
const KEYS_PER_FILL = 1000;

const openTier = (url: string, prefix: string) =>
  redisTier({ url, prefix, ttl: '1h', timeout: '30s' });

/** The plain cache is the one in front, so that both calls read the very same entries. */
async function timeHits(
  url: string,
  kind: string,
  makeValue: (index: number) => unknown,
  keyCount: number,
): Promise<Record<'plain' | 'tiered', number>> {
  const name = `${kind}-${keyCount}`;
  const keys = makeKeys(keyCount);
  const values = new Map(keys.map((key, i) => [key, makeValue(i)]));
  const load = (key: string) => values.get(key);
  const builder = CacheBuilder.newBuilder().maximumSize(keyCount).expireAfterWrite('1h');
  const front = tiered(builder.shared(name), openTier(url, name), load);
  const plain = front.local;
  // A hit is the same however its entry came, so Redis is spared all but the first keys.
  await front.getAll(keys.slice(0, KEYS_PER_FILL));
  plain.putAll([...values].slice(KEYS_PER_FILL));

  const ns = await race(
    {
      plain: { call: (key: string) => plain.get(key), awaited: true },
      tiered: { call: (key: string) => front.get(key), awaited: true },
    },
    zipfSequence(keys),
  );
  await front.close();
  return ns;
}

/** The other process: it holds each key in turn, and reports the time at which the key left. */
function watchInvalidations(url: string) {
  const builder = CacheBuilder.newBuilder().removalListener(() =>
    process.send?.(String(process.hrtime.bigint())),
  );
  const cache = tiered(builder.shared('watcher'), openTier(url, 'invalidations'), String);
  process.on('message', (key: number) => cache.get(key).then(() => process.send?.('held')));
  process.send?.('ready');
}

async function timeInvalidations(url: string) {
  const watcher = fork(fileURLToPath(import.meta.url), ['watch', url]);
  const cache = tiered(CacheBuilder.newBuilder(), openTier(url, 'invalidations'));
  watcher.once('exit', (code) => assert.equal(code, 0, 'The watching process failed.'));
  const untilReturnNs: number[] = [];
  const untilDropNs: number[] = [];
  await once(watcher, 'message');
  for (let key = 0; key < WARM_UP_INVALIDATIONS + INVALIDATIONS; key++) {
    watcher.send(key);
    await once(watcher, 'message');
    const dropped = once(watcher, 'message');
    // hrtime is the machine's monotonic clock, and reads the same in both processes.
    const start = process.hrtime.bigint();
    await cache.invalidate(key);
    untilReturnNs.push(Number(process.hrtime.bigint() - start));
    untilDropNs.push(Number(BigInt((await dropped)[0] as string) - start));
  }
  watcher.disconnect();
  await cache.close();
  const rowOf = (label: string, times: number[]) => [
    label,
    ...[0.5, 0.99].map((at) => formatTime(quantile(times.slice(WARM_UP_INVALIDATIONS), at))),
  ];
  return [rowOf('The call returns', untilReturnNs), rowOf('Another process drops it', untilDropNs)];
}

export default async function measureTiered(): Promise<Outcome[]> {
  const redis = await startRedis();
  if (!redis) return [{ title: HITS_TITLE, skipped: 'redis-server is not installed' }];
  try {
    const hits = [];
    for (const [kind, makeValue] of Object.entries({ String: makeString, Object: makeObject })) {
      const races = [];
      for (const keyCount of KEY_COUNTS) {
        progress(`${kind} hits through a tier, ${formatCount(keyCount)} keys`);
        races.push(await timeHits(redis.url, kind, makeValue, keyCount));
      }
      const worstRatio = Math.max(...races.map((ns) => ns.tiered / ns.plain));
      const cells = races.map((ns) => timeAndRatio(ns.tiered, ns.plain));
      hits.push([kind, ...cells, ...atMost(worstRatio, 1.5)]);
    }
    progress('invalidations between two processes');
    return [
      {
        title: HITS_TITLE,
        columns: [
          'Value',
          ...KEY_COUNTS.map((count) => `${formatCount(count)} keys`),
          ...TARGET_COLUMNS,
        ],
        rows: hits,
      },
      {
        title: `${formatCount(INVALIDATIONS)} invalidations through Redis, one at a time`,
        columns: ['Until', 'Median', '99th percentile'],
        rows: await timeInvalidations(redis.url),
      },
    ];
  } finally {
    redis.stop();
  }
}

if (process.argv[2] === 'watch') watchInvalidations(process.argv[3]);
