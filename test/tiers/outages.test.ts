import { inspect } from 'node:util';
import { createClient } from 'redis';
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
  runScript,
} from './helpers.js';

const UNAVAILABLE = { name: 'CacheError', code: 'TIER_UNAVAILABLE' };
const succeeds = (promise) =>
  promise.then(
    () => true,
    () => false,
  );

async function ownClient(url) {
  const client = createClient({ url, socket: { reconnectStrategy: 20 } }).on('error', () => {});
  onTestFinished(() => client.destroy());
  return { client: await client.connect() };
}

describe.skipIf(!hasServer('redis-server'))('when Redis fails', () => {
  describe.each([
    ['a url', (url) => ({ url })],
    ["the user's client", ownClient],
  ])('behind %s', (_, connect) => {
    test.each([
      ['down', 'stop', 'restart'],
      ['hanging', 'pause', 'resume'],
    ])('by being %s, reads go on, writes reject, and it recovers', async (_, fail, heal) => {
      const redis = await forThisTest(startRedis());
      const options = { ...(await connect(redis.url)), prefix: 'p', timeout: 300 };
      const a = openRedis(options, countingLoader());
      await eventually(() => succeeds(a.put('held', 'before'))).toBe(true);
      await a.get('held');
      await redis[fail]();

      expect(await a.get('held')).toBe('before');
      expect([await a.get('k'), await a.get('k')]).toEqual(['k#1', 'k#1']);
      expect([...(await a.getAll(['l', 'm'])).values()]).toEqual(['l#2', 'm#3']);
      expect(await a.getIfPresent('absent')).toBeUndefined();
      expect(a.errors[0]).toMatchObject(UNAVAILABLE);
      const writes = await Promise.allSettled([
        a.put('x', 1),
        a.invalidate('k'),
        a.invalidateAll(),
      ]);
      for (const write of writes) expect(write.reason).toMatchObject(UNAVAILABLE);
      expect(a.local.size()).toBe(0);

      await redis[heal]();
      const b = openRedis({ url: redis.url, prefix: 'p' });
      for (const value of [1, 2]) {
        await b.put('later', value);
        await eventually(() => a.getIfPresent('later')).toBe(value);
      }
      await a.put('later', 3);
      await eventually(() => b.getIfPresent('later')).toBe(3);
    });
  });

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

  test('by being full, loads go on and writes say why', async () => {
    const redis = await forThisTest(startRedis(['--maxmemory', '1']));
    const a = openRedis({ url: redis.url, prefix: 'p' }, String);
    expect(await a.get(1)).toBe('1');
    await expect(a.put('k', 1)).rejects.toThrow(/OOM/);
    await a.invalidateAll();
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

  test.each(['works', 'is down', 'hangs'])(
    'a script ends by itself, after its calls, when Redis %s',
    async (state) => {
      const redis = await forThisTest(startRedis());
      if (state === 'is down') await redis.stop();
      if (state === 'hangs') redis.pause();
      const timeout = state === 'hangs' ? 200 : 20_000;
      const output = await runScript(`
        import { CacheBuilder } from 'threadcache';
        import { redisTier } from 'threadcache/redis';
        import { tiered } from 'threadcache/tiered';
        const tier = redisTier({ url: '${redis.url}', prefix: 'p', timeout: ${timeout} });
        const cache = tiered(CacheBuilder.newBuilder().onError(() => {}), tier, String);
        cache.get(1).then(async (value) => {
          console.log(value, await cache.put(2, 2).then(() => 'written', (error) => error.code));
        });`);
      expect(output).toBe(state === 'works' ? '1 written' : '1 TIER_UNAVAILABLE');
    },
  );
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
