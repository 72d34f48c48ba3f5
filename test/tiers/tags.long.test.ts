import Keyv from 'keyv';
import { CacheBuilder, invalidateTags, memoize } from 'threadcache';
import { keyvTier } from 'threadcache/tiered';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { hasServer, startRedis } from '../support/servers.js';
import { openFirstRelease } from './first-release.js';
import {
  CLIENT_VERSIONS,
  connectAdmin,
  countingLoader,
  eventually,
  forThisTest,
  gatedLoader,
  openRedis,
  openTiered,
  ownClient,
  proxyFor,
  range,
  unique,
  useRedis,
} from './helpers.js';
import { behavesWithTags, byValue } from './tags.js';

describe.skipIf(!hasServer('redis-server'))('tags in Redis', () => {
  const redis = useRedis();
  let prefix;
  beforeEach(() => void (prefix = unique()));
  const open = (loader?, builder?, options = {}) =>
    openRedis({ url: redis.url, prefix, ...options }, loader, builder);
  const tagKeys = () => redis.admin.keysOf(`${prefix}:tc:tag:`);
  const listings = async () =>
    (
      await Promise.all((await tagKeys()).map((key) => redis.admin.send('ZRANGE', key, '0', '-1')))
    ).flat();

  behavesWithTags(open);

  test.each(CLIENT_VERSIONS)('work through node-redis %i', async (version) => {
    const a = openRedis({ ...(await ownClient(version, { url: redis.url })), prefix }, undefined);
    await a.get('k', () => 1, { tags: ['t'] });
    a.local.invalidateAll();
    expect(await a.getIfPresent('k')).toBe(1);
    await invalidateTags(a, ['t']);
    expect([await a.getIfPresent('k'), a.errors]).toEqual([undefined, []]);
  });

  test('reach a memoized function in another process', async () => {
    const [a, b, load] = [open(), open(), countingLoader()];
    const options = { name: 'user', tags: (id) => [`user:${id}`] };
    const [here, there] = [a, b].map((cache) => memoize(cache, load, options));
    expect([await here(1), await here(2), await there(1)]).toEqual(['1#1', '2#2', '1#1']);
    await invalidateTags(a, ['user:1']);
    await eventually(() => there(1)).toBe('1#3');
    expect([await here(1), await there(2)]).toEqual(['1#3', '2#2']);
  });

  test('that are bad leave nothing in Redis', async () => {
    const a = open(
      String,
      CacheBuilder.newBuilder().tags(() => 'bare'),
    );
    await expect(a.get('k')).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    await expect(a.put('k', 1)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    await expect(a.put('k', 1, { tags: range(257).map(String) })).rejects.toThrow(/256/);
    await expect(invalidateTags(a, 'bare')).rejects.toThrow(/\[tag\]/);
    expect(await redis.admin.keysOf(prefix)).toEqual([`${prefix}:tc:tags`]);
    await a.put('k', 1, { tags: ['good'] });
    expect(await a.get('l', () => 2, { tags: ['good'] })).toBe(2);
  });

  test('a load is beaten by more than 10,000 other tags, and by the loss of the log', async () => {
    const [a, b] = [open(), open()];
    const isStoredDespite = async (key, event) => {
      const slow = gatedLoader();
      const loading = a.get(key, slow.load, { tags: ['t'] });
      await slow.started;
      await event();
      slow.finish(1);
      await loading;
      return (await b.getIfPresent(key)) === 1;
    };
    const others = (count) => () =>
      invalidateTags(
        b,
        range(count).map((i) => `${count} ${i}`),
      );
    expect(await isStoredDespite('k', others(10_000))).toBe(true);
    expect(await isStoredDespite('l', others(10_001))).toBe(false);
    expect(await redis.admin.send('ZCARD', `${prefix}:tc:tags`)).toBe(10_001);
    expect(await redis.admin.keysOf(prefix)).toHaveLength(3);
    const loseLog = async () => {
      await redis.admin.send('DEL', `${prefix}:tc:tags`);
      await b.get('makes a new log', () => 1, { tags: ['u'] });
    };
    expect(await isStoredDespite('m', loseLog)).toBe(false);
  });

  test('a put that is listed before an invalidation and stored after it is taken back', async () => {
    const proxy = await proxyFor(redis);
    const [a, b] = [open(undefined, undefined, { url: proxy.url }), open()];
    await a.put('so that Redis has the scripts', 0, { tags: ['t'] });
    const [{ down }] = proxy.links(false);
    const isListed = down.hold();
    const putting = a.put('k', 1, { tags: ['t', 'u'] });
    await isListed;
    await invalidateTags(b, ['t']);
    down.release();
    await putting;
    expect(await redis.admin.keysOf(prefix)).toEqual([]);
    await eventually(() => a.getIfPresent('k')).toBeUndefined();
  });

  test("an entry whose tag's key was evicted is a miss", async () => {
    await open().put('k', 'old', { tags: ['t'] });
    await redis.admin.send('DEL', ...(await tagKeys()));
    const b = open(() => 'new');
    expect([await b.getIfPresent('k'), await b.get('k'), b.errors]).toEqual([undefined, 'new', []]);
  });

  describe('take no room once their entries', () => {
    test('are replaced or removed', async () => {
      const a = open(({ length }) => [`reloaded ${length}`], byValue());
      for (const i of range(20)) await a.put('k', ['same', `own ${i}`]);
      expect(await listings()).toHaveLength(2);
      await a.refresh('k');
      expect(await listings()).toHaveLength(1);
      await open().invalidate('k');
      await a.put('l', ['t', 'u']);
      await invalidateTags(a, ['t']);
      expect(await tagKeys()).toEqual([]);
      await a.get('m');
      await a.invalidateAll();
      expect(await redis.admin.keysOf(prefix)).toEqual([]);
    });

    test('have expired', async () => {
      const a = open();
      await a.put('short', 1, { tags: ['t', 'u'], ttl: 50 });
      await a.put('endless', 1, { tags: ['t'] });
      await eventually(tagKeys).toHaveLength(1);
      expect(await redis.admin.send('TTL', ...(await tagKeys()))).toBe(-1);
      await a.put('long', 1, { tags: ['t'], ttl: '1h' });
      await a.invalidate('endless');
      expect(await listings()).toHaveLength(1);
      expect((await redis.admin.send('TTL', ...(await tagKeys()))) / 3600).toBeCloseTo(1, 1);
    });

    test('were evicted, and the tag is written again', async () => {
      const a = open();
      for (const key of range(6)) await a.put(key, 1, { tags: ['t'] });
      const [tagKey] = await tagKeys();
      const entries = (await redis.admin.keysOf(prefix)).filter((key) => key !== tagKey);
      await redis.admin.send('DEL', ...entries.slice(1));
      for (const listing of await listings()) {
        await redis.admin.send('ZINCRBY', tagKey, '-60000', listing);
      }
      for (const key of ['k', 'l', 'm']) await a.put(key, 1, { tags: ['t'] });
      expect(await listings()).toHaveLength(4);
    });
  });

  test('the first release reads a tagged entry, drops it with its tag, and writes no tags', async () => {
    const [old, a] = [await openFirstRelease({ url: redis.url, prefix }), open()];
    for (const key of ['k', 'replaced']) await a.put(key, 'tagged', { tags: ['t'] });
    await old.put('replaced', 'by old');
    await eventually(async () => (await old.get('k'), old.local.get('k'))).toBe('tagged');
    await invalidateTags(a, ['t']);
    await eventually(() => old.get('k')).toBeUndefined();
    expect([await old.get('replaced'), await a.getIfPresent('replaced')]).toEqual([
      'by old',
      'by old',
    ]);
  });

  test('are stored, and announced, in these words', async () => {
    const [a, b] = [open(), open()];
    await a.put('user', 'Ada', { tags: ['t'] });
    const name = 'tc:zWDLXz6EVhr7DBExUpp6Pn30byyiBEDwIJLDUod15Wg';
    const stamp = await redis.admin.send('HGET', `${prefix}:${name}`, 'stamp');
    expect(stamp).toMatch(/^[\w-]{16}\["t"\]$/);
    expect(await tagKeys()).toEqual([
      `${prefix}:tc:tag:N3YJbpczWEvWIufmQXtlumZA-Ki4CfR1zRXtWSPM4_Y`,
    ]);
    expect(await listings()).toEqual([`${name} ${stamp.slice(0, 16)}`]);
    await b.getIfPresent('user');
    b.local.put('user', 'Ada', { tags: ['t'] });
    b.local.put('untouched', 1);
    await redis.admin.send('PUBLISH', `${prefix}:tc`, `\x01\x03${'\0'.repeat(8)}["t"]`);
    await eventually(() => [...b.local.asMap().keys()]).toEqual(['untouched']);
  });

  describe('on a server of their own', () => {
    let a, admin;
    beforeEach(async () => {
      const { url } = await forThisTest(startRedis());
      admin = await connectAdmin(url);
      onTestFinished(admin.close);
      a = open(
        countingLoader(),
        CacheBuilder.newBuilder().tags(() => ['t']),
        { url },
      );
    });

    test('need only the documented commands, and no SCAN', async () => {
      const commands =
        'eval evalsha time type hget hset hdel hexists pttl pexpire pexpireat persist del unlink ' +
        'publish subscribe ping zadd zscore zrange zrangebyscore zrem zremrangebyscore zremrangebyrank';
      const rules = ['-@all', 'resetkeys', `~${prefix}:tc:*`, 'resetchannels', `&${prefix}:tc`];
      await admin.send(
        'ACL',
        'SETUSER',
        'default',
        ...rules,
        ...commands.split(' ').map((name) => `+${name}`),
      );
      await a.get('k');
      await a.put('l', 1, { ttl: '1h' });
      await a.refresh('k');
      await invalidateTags(a, ['t']);
      expect([await a.get('k'), a.errors]).toEqual(['k#3', []]);
    });

    test('are invalidated though it is full', async () => {
      await a.get('k');
      await admin.send('CONFIG', 'SET', 'maxmemory', '1');
      await expect(a.put('l', 1)).rejects.toThrow(/OOM/);
      await invalidateTags(a, ['t']);
      expect(await admin.keysOf(prefix)).toEqual([`${prefix}:tc:tags`]);
    });

    test('that it refuses reject, and still hold for local copies', async () => {
      await admin.send('ACL', 'SETUSER', 'default', '-@sortedset');
      expect([await a.get('k'), await a.get('k')]).toEqual(['k#1', 'k#1']);
      await expect(a.put('l', 1)).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
      await expect(invalidateTags(a, ['t'])).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
      expect([await admin.keysOf(prefix), await a.get('k')]).toEqual([[], 'k#2']);
    });
  });
});

test('keyvTier refuses tags', async () => {
  const [tier, unsupported] = [keyvTier(new Keyv()), { code: 'UNSUPPORTED' }];
  expect(() => openTiered(tier, String, byValue())).toThrow(expect.objectContaining(unsupported));
  const a = openTiered(tier);
  await expect(a.put('k', 1, { tags: ['t'] })).rejects.toMatchObject(unsupported);
  await expect(a.get('k', () => 1, { tags: ['t'] })).rejects.toMatchObject(unsupported);
  await expect(invalidateTags(a, ['t'])).rejects.toMatchObject(unsupported);
  await expect(memoize(a, String, { name: 'f', tags: () => ['t'] })(1)).rejects.toMatchObject(
    unsupported,
  );
  expect(await a.getIfPresent('k')).toBeUndefined();
});
