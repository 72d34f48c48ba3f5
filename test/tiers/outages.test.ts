import { inspect } from 'node:util';
import { redisTier } from 'threadcache/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hasServer, startRedis } from '../support/servers.js';
import {
  connectAdmin,
  countingLoader,
  eventually,
  forThisTest,
  gatedLoader,
  openRedis,
  proxyFor,
} from './helpers.js';

const UNAVAILABLE = { name: 'CacheError', code: 'TIER_UNAVAILABLE' };

describe.skipIf(!hasServer('redis-server'))('when Redis fails', () => {
  test('from the start, the cache works, and joins in when Redis comes', async () => {
    const redis = await forThisTest(startRedis());
    await redis.stop();
    const a = openRedis({ url: redis.url, prefix: 'p' }, countingLoader());
    expect(await a.get('k')).toBe('k#1');
    await expect(a.put('k', 'lost')).rejects.toThrow(/Redis at 127.0.0.1:\d+ .*ECONNREFUSED/);
    expect(a.local.getIfPresent('k')).toBe('k#1');
    await redis.restart();
    await a.put('first write', 1);
    await eventually(() => a.local.getIfPresent('k')).toBeUndefined();
  });

  test('by restarting, local copies go, and a load from before stores nothing', async () => {
    const redis = await forThisTest(startRedis());
    const slow = gatedLoader();
    const a = openRedis({ url: redis.url, prefix: 'p' });
    await a.put('held', 1);
    const loading = a.get('k', slow.load);
    await slow.started;
    await redis.restart();
    await eventually(() => a.local.size()).toBe(0);
    await a.invalidate('another');
    slow.finish('old');
    expect(await loading).toBe('old');
    expect(await a.getIfPresent('k')).toBeUndefined();
  });

  test('for a moment, a value loaded meanwhile gives way to the one in Redis', async () => {
    const redis = await forThisTest(startRedis());
    const proxy = await proxyFor(redis);
    await openRedis({ url: redis.url, prefix: 'p' }).put('k', 'in Redis');
    const a = openRedis({ url: proxy.url, prefix: 'p', timeout: 300 }, () => 'loaded');
    await a.get('first');
    void proxy.links(false)[0].up.hold();
    expect(await a.get('k')).toBe('loaded');
    await eventually(() => a.get('k')).toBe('in Redis');
  });

  test('a write that lands after it was given up reaches its own process too', async () => {
    const redis = await forThisTest(startRedis());
    const proxy = await proxyFor(redis);
    const a = openRedis({ url: proxy.url, prefix: 'p', timeout: 300 });
    await a.put('k', 'old');
    const { up } = proxy.links(false)[0];
    void up.hold();
    await expect(a.put('k', 'late')).rejects.toMatchObject(UNAVAILABLE);
    await eventually(() => a.getIfPresent('k')).toBe('old');
    await up.replay();
    await eventually(() => a.getIfPresent('k')).toBe('late');
  });

  test('by being full, invalidations still go through', async () => {
    const redis = await forThisTest(startRedis(['--maxmemory', '1']));
    const a = openRedis({ url: redis.url, prefix: 'p' }, String);
    expect(await a.get(1)).toBe('1');
    await expect(a.put('k', 1)).rejects.toThrow(/OOM/);
    await a.invalidate('k');
    await a.invalidateAll();
  });

  test('by being gone, invalidations reject, and drop local copies even so', async () => {
    const redis = await forThisTest(startRedis());
    const a = openRedis({ url: redis.url, prefix: 'p' }, String);
    await a.getAll([1, 2]);
    await redis.stop();
    await expect(a.invalidate(1)).rejects.toMatchObject(UNAVAILABLE);
    expect([await a.getIfPresent(1), await a.getIfPresent(2)]).toEqual([undefined, '2']);
    await expect(a.invalidateAll()).rejects.toMatchObject(UNAVAILABLE);
    expect(a.local.size()).toBe(0);
  });

  test('by refusing a loaded value, the lease is released', async () => {
    const redis = await forThisTest(startRedis());
    const admin = await connectAdmin(redis.url);
    const options = { url: redis.url, prefix: 'p', lease: '1h' };
    const fillRedis = () => admin.send('CONFIG', 'SET', 'maxmemory', '1');
    expect(await openRedis(options, fillRedis).get('k')).toBe('OK');
    expect(await admin.keysOf('p')).toEqual([]);
    admin.close();
  });

  test('by evicting the lease of every load, a hot key is loaded twice, and writes reach it', async () => {
    const redis = await forThisTest(startRedis(['--maxmemory-policy', 'volatile-lru']));
    const admin = await connectAdmin(redis.url);
    onTestFinished(admin.close);
    const count = countingLoader();
    const a = openRedis({ url: redis.url, prefix: 'p' }, async (key) => {
      await admin.send('CONFIG', 'SET', 'maxmemory', '1');
      await eventually(() => admin.send('DBSIZE')).toBe(0);
      await admin.send('CONFIG', 'SET', 'maxmemory', '0');
      return count(key);
    });
    for (let round = 0; round < 10; round++) await a.get('hot');
    expect(count.keys).toEqual(['hot', 'hot']);
    expect(a.local.inspect('hot').expiresIn).toBeLessThanOrEqual(60_000);
    await openRedis({ url: redis.url, prefix: 'p' }).invalidate('hot');
    await eventually(() => a.local.size()).toBe(0);
  });

  test('a blocked event loop is not taken for a failure', async () => {
    const redis = await forThisTest(startRedis());
    const a = openRedis({ url: redis.url, prefix: 'p', timeout: 300 });
    const writing = a.put('k', 1);
    for (let turn = 0; turn < 2; turn++) {
      await new Promise(setImmediate);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
    }
    await writing;
    expect(a.errors).toEqual([]);
  });
});

describe.skipIf(!hasServer('redis-server'))('credentials', () => {
  const PASSWORD = 's3cr3t/p@ss';
  const withPassword = (url, user = '') =>
    url.replace('//', `//${user}:${encodeURIComponent(PASSWORD)}@`);
  const everythingIn = (value) => inspect(value, { depth: 20, showHidden: true });

  test.each([
    ['wrong', ['--requirepass', 'other'], /WRONGPASS/],
    ['echoed by the server', ['--rename-command', 'AUTH', ''], /unknown command/],
  ])('appear in no error when they are %s', async (_, args, expected) => {
    const redis = await forThisTest(startRedis(args));
    const a = openRedis({ url: withPassword(redis.url), prefix: 'p' }, String);
    expect(await a.get(1)).toBe('1');
    const error = await a.put('k', 1).catch((error) => error);
    expect(error.message).toMatch(expected);
    expect(everythingIn([error, a.errors, a])).not.toContain('s3cr3t');
  });

  test('may be spelt like a part of a reply', async () => {
    const redis = await forThisTest(startRedis(['--requirepass', 'SCRIPT']));
    const a = openRedis({ url: redis.url.replace('//', '//:SCRIPT@'), prefix: 'p' }, String);
    expect([await a.get(1), a.errors]).toEqual(['1', []]);
  });

  test('appear in no complaint about the options', () => {
    const url = withPassword('redis://127.0.0.1:1');
    const bad = [url, { url: `${url}x`, prefix: 'p' }, { url }, { client: url, prefix: 'p' }];
    expect.assertions(bad.length + 1);
    for (const options of bad) {
      try {
        redisTier(options);
      } catch (error) {
        expect(everythingIn(error)).not.toContain('s3cr3t');
      }
    }
    expect(everythingIn(redisTier({ url, prefix: 'p' }))).not.toContain('s3cr3t');
  });

  test('of a user confined to the prefix and the documented commands are enough', async () => {
    const redis = await forThisTest(startRedis());
    const admin = await connectAdmin(redis.url);
    onTestFinished(admin.close);
    const commands =
      'eval evalsha time type hget hset hdel hexists pttl pexpire pexpireat persist del unlink ' +
      'scan publish subscribe ping select';
    const rules = [
      'on',
      `>${PASSWORD}`,
      '~p:tc:*',
      '&p:tc',
      ...commands.split(' ').map((name) => `+${name}`),
    ];
    await admin.send('ACL', 'SETUSER', 'app', ...rules);
    const options = { url: `${withPassword(redis.url, 'app')}/3`, prefix: 'p', ttl: '1h' };
    const a = openRedis(options, countingLoader());
    await a.get('k');
    await a.refresh('k');
    await a.put('l', 1, { ttl: Infinity });
    expect(await admin.send('INFO', 'keyspace')).toContain('db3:keys=2');
    await a.invalidate('k');
    await a.invalidateAll();
    expect(a.errors).toEqual([]);
  });
});
