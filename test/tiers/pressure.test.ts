import { CacheBuilder } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { beforeEach, describe, expect, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import { eventually, gatedLoader, openRedis, unique, useRedis } from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('in front of Redis', () => {
  const redis = useRedis();
  let prefix;
  beforeEach(() => void (prefix = unique()));
  const open = (loader?, builder?) => openRedis({ url: redis.url, prefix }, loader, builder);

  function batching(maxSize) {
    const batches = [];
    const loadAll = (keys) => {
      batches.push(keys);
      return keys.filter((key) => key !== 'none').map((key) => [key, `${key}#${batches.length}`]);
    };
    const builder = CacheBuilder.newBuilder().batchLoads({ maxSize, maxDelay: '1m' });
    return { batches, cache: open({ load: () => 'alone', loadAll }, builder) };
  }

  test('batchLoads gives loadAll the keys of a batch that Redis lacks', async () => {
    const [{ cache, batches }, other] = [batching(4), open()];
    await other.put('held', 'in Redis');
    const results = await Promise.allSettled(
      ['a', 'held', 'none', 'b'].map((key) => cache.get(key)),
    );
    expect(results.map(({ value, status }) => value ?? status)).toEqual([
      'a#1',
      'in Redis',
      'rejected',
      'b#1',
    ]);
    expect([batches, await other.getIfPresent('b')]).toEqual([[['a', 'none', 'b']], 'b#1']);
  });

  test('batchLoads mixes reloads with misses, and other processes hear of them', async () => {
    const [{ cache, batches }, other] = [batching(3), open()];
    await other.put('held', 'in Redis');
    await cache.put('old', 'old');
    await eventually(async () => (await other.getIfPresent('old'), other.local.size())).toBe(2);
    await Promise.all([cache.get('held'), cache.refresh('old'), cache.get('new')]);
    expect(batches).toEqual([['old', 'new']]);
    await eventually(() => other.getIfPresent('old')).toBe('old#1');
  });

  test("staleIfError's timeout ends the wait for another process's load too", async () => {
    const ticker = new FakeTicker();
    const builder = CacheBuilder.newBuilder().ticker(ticker).expireAfterWrite('1m');
    const a = open(() => 'loaded twice', builder.staleIfError('1h', { timeout: 20 }));
    await a.put('k', 'stale');
    await redis.admin.send('DEL', ...(await redis.admin.keysOf(prefix)));
    ticker.advance('2m');
    const slow = gatedLoader();
    const loading = open(slow.load).get('k');
    await slow.started;
    expect(await a.get('k')).toBe('stale');
    slow.finish('fresh');
    await loading;
    await eventually(() => a.local.getIfPresent('k')).toBe('fresh');
  });
});
