import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from 'redis';
import { CacheBuilder, memoize } from 'threadcache';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  countingLoader,
  eventually,
  gatedLoader,
  openRedis,
  proxyFor,
  range,
  unique,
  useRedis,
} from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('a cache in front of Redis', () => {
  const redis = useRedis();
  let prefix;
  beforeEach(() => void (prefix = unique()));
  const builder = CacheBuilder.newBuilder();
  const open = (loader?, options = {}, ownBuilder?) =>
    openRedis({ url: redis.url, prefix, ...options }, loader, ownBuilder);
  const onlyKey = async () => {
    const keys = await redis.admin.keysOf(prefix);
    expect(keys).toHaveLength(1);
    return keys[0];
  };

  describe('reads', () => {
    test('go to shared memory, then Redis, then the loader', async () => {
      const load = countingLoader();
      const [a, b] = [open(load), open(load)];
      expect(await a.get('k')).toBe('k#1');
      expect(await b.get('k')).toBe('k#1');
      await redis.admin.send('DEL', await onlyKey());
      expect([await a.get('k'), await b.get('k')]).toEqual(['k#1', 'k#1']);
      expect([...a.errors, ...b.errors]).toEqual([]);
    });

    test('getIfPresent copies from Redis, and never loads', async () => {
      const load = countingLoader();
      const a = open();
      await a.put('k', null);
      const b = open(load);
      expect(await b.getIfPresent('other')).toBeUndefined();
      expect(await b.getIfPresent('k')).toBeNull();
      expect(b.local.getIfPresent('k')).toBeNull();
      expect(load.keys).toEqual([]);
    });

    test('a value from Redis is frozen like a local one', async () => {
      await open().put('k', { list: [] });
      const value = await open(undefined, {}, builder.frozenValues()).getIfPresent('k');
      expect([value, value.list].map(Object.isFrozen)).toEqual([true, true]);
    });

    test("a queue of commands outlasts the client's own timeout", async () => {
      const client = await createClient({
        url: redis.url,
        commandOptions: { timeout: 1 },
      }).connect();
      onTestFinished(() => client.destroy());
      const a = openRedis({ client, prefix }, String);
      await a.getAll(range(2000));
      expect(a.errors.length).toBe(0);
      expect(await redis.admin.keysOf(prefix)).toHaveLength(2000);
    });

    test('keys and values mean what they mean locally', async () => {
      class Point {
        constructor(public x) {}
      }
      const cyclic = { name: 'loop' };
      cyclic.self = cyclic;
      const entries = [
        [1, 0],
        ['1', ''],
        [[1], false],
        [1n, -0],
        [new Date(1), NaN],
        [Uint8Array.of(1), Buffer.from([0, 255])],
        ['\ud800', 'lone \udc00'],
        ['\ufffd', new Map([[1, new Set([2n])]])],
        ['', cyclic],
        ['a b\r\n{*}'.repeat(500), new Point(3)],
        [{ a: 1, b: 2 }, 'x'.repeat(2 ** 20)],
      ];
      const withPoint = builder.classes({ Point });
      const [a, b] = [open(undefined, {}, withPoint), open(undefined, {}, withPoint)];
      for (const [key, value] of entries) await a.put(key, value);
      for (const [key, value] of entries) expect(await b.getIfPresent(key)).toStrictEqual(value);
      expect(await b.getIfPresent({ b: 2, a: 1 })).toHaveLength(2 ** 20);
      for (const [key] of entries) await a.invalidate(key);
      await eventually(() => b.local.size()).toBe(0);
    });

    test('a key counts as it was when the call was made', async () => {
      const load = ({ id }) => id;
      const loadAll = (keys) => keys.map((key) => [key, key.id]);
      const [a, b] = [open({ load, loadAll }), open()];
      const memoized = memoize(a, load, { name: 'id' });
      await b.put({ id: 4 }, 4);
      const key = { id: 0 };
      const calls = [
        () => a.get(key),
        () => a.get(key, load),
        async () => [...(await a.getAll([key])).values()][0],
        () => a.getIfPresent(key),
        () => memoized(key),
      ].map((call) => (key.id++, call()));
      key.id = -1;
      expect(await Promise.all(calls)).toEqual([1, 2, 3, 4, 5]);
      for (const id of [1, 2, 3]) expect(await b.getIfPresent({ id })).toBe(id);
    });

    test('a loader that changes its key does not lift the lifetime', async () => {
      const a = open((ids) => ids.sort().join(), { ttl: '1m' });
      await a.get([2, 1]);
      expect(a.local.inspect([2, 1]).expiresIn).toBeLessThanOrEqual(60_000);
    });

    test('a loadAll that returns no pairs is told what to return', async () => {
      for (const result of [{ k: 1 }, ['kv']]) {
        const a = open({ load: String, loadAll: () => result });
        await expect(a.getAll(['k'])).rejects.toThrow(/Return a Map/);
      }
    });

    test('a codec encodes what Redis holds', async () => {
      const codec = { encode: (n) => Buffer.from(`<${n}>`), decode: (b) => +`${b}`.slice(1, -1) };
      await open(undefined, {}, builder.codec(codec)).put('k', 7);
      expect(await redis.admin.send('HGET', await onlyKey(), 'value')).toMatch(/<7>$/);
      expect(await open(undefined, {}, builder.codec(codec)).getIfPresent('k')).toBe(7);
    });

    test.each(['load', 'loadAll'])('getAll sends its requests together, with %s', async (kind) => {
      const proxy = await proxyFor(redis);
      const loadAll = vi.fn((keys) => keys.map((key) => [key, -key]));
      const a = open(
        { load: (key) => -key, ...(kind === 'loadAll' && { loadAll }) },
        { url: proxy.url },
      );
      await a.get(-1);
      const [link] = proxy.links(false);
      void link.up.hold();
      const values = a.getAll(range(50));
      await eventually(() => link.up.heldText().match(/EVALSHA/g)?.length).toBe(50);
      link.up.release();
      expect([...(await values)]).toEqual(range(50).map((key) => [key, -key]));
      expect(loadAll).toHaveBeenCalledTimes(kind === 'loadAll' ? 1 : 0);
    });

    test('loadAll gets only what neither Redis nor another process has', async () => {
      const loadAll = vi.fn((keys) => [...keys, 'extra'].map((key) => [key, `all:${key}`]));
      const [a, b] = [open({ load: String, loadAll }), open()];
      const slow = gatedLoader();
      await b.put('stored', 'b');
      const loading = b.get('loading', slow.load);
      await slow.started;
      const values = a.getAll(['new', 'loading', 'stored']);
      await eventually(() => b.getIfPresent('new')).toBe('all:new');
      slow.finish('slow');
      await loading;
      expect([...(await values).values()]).toEqual(['all:new', 'slow', 'b']);
      expect(loadAll.mock.calls.map(([keys]) => keys)).toEqual([['new']]);
      expect(await a.getIfPresent('extra')).toBeUndefined();
    });

    test('a value that is missing or cannot be stored fails the load, and frees the key', async () => {
      const a = open({ load: () => undefined, loadAll: () => [] });
      await expect(a.get('k')).rejects.toMatchObject({ code: 'NO_VALUE' });
      await expect(a.getAll(['k', 'l'])).rejects.toMatchObject({ code: 'NO_VALUE' });
      await expect(a.get('k', () => () => {})).rejects.toMatchObject({ code: 'INVALID_VALUE' });
      expect(await redis.admin.keysOf(prefix)).toEqual([]);
    });

    test('a loader may ask for other keys, but not for its own', async () => {
      const a = open(async (n) => (n < 2 ? n : (await a.get(n - 1)) + (await a.get(n - 2))));
      expect(await a.get(20)).toBe(6765);
      const cycle = a.get('k', () => a.get('k'));
      await expect(cycle).rejects.toMatchObject({ code: 'RECURSIVE_LOAD' });
    });

    test.each([
      ['is of another version', (key) => ['HSET', key, 'value', '\x02\x00abcdefg']],
      ['fails its checksum', (key) => ['HSET', key, 'value', '\x01\x00abcdefg']],
      ['has only garbage', (key) => ['HSET', key, 'value', '', 'stamp', '*', 'expires', 'x']],
      ['is not a hash', (key) => ['SET', key, 'garbage']],
    ])('an entry that %s is a miss, is reported, and is replaced', async (_, damage) => {
      await open().put('k', 'good');
      await redis.admin.send(...damage(await onlyKey()));
      const b = open(countingLoader());
      expect(await b.getIfPresent('k')).toBeUndefined();
      expect(await b.get('k')).toBe('k#1');
      expect(b.errors.map(({ code }) => code)).toEqual(['INVALID_VALUE', 'INVALID_VALUE']);
      expect(await open().getIfPresent('k')).toBe('k#1');
    });
  });

  describe('writes', () => {
    test('put stores in both tiers, and is not undone by its own message', async () => {
      const [a, b] = [open(), open()];
      await a.get('marker', () => 0);
      await Promise.all(range(100).map((key) => a.put(key, key)));
      await b.invalidate('marker');
      await eventually(() => a.local.getIfPresent('marker')).toBeUndefined();
      expect(a.local.size()).toBe(100);
    });

    test('writes that are not awaited land in order, from the first call on', async () => {
      await redis.admin.send('SCRIPT', 'FLUSH');
      const a = open();
      await Promise.all([a.put('k', 1), a.invalidate('k'), a.put('k', 2), a.put('k', 3)]);
      expect([await a.getIfPresent('k'), await open().getIfPresent('k')]).toEqual([3, 3]);
    });

    test('put takes its key and value as they are when it is called', async () => {
      const a = open();
      const [key, value] = [{ id: 1 }, { n: 1 }];
      const writing = a.put(key, value);
      key.id = value.n = 2;
      await writing;
      expect([...a.local.asMap()]).toEqual([[{ id: 1 }, { n: 1 }]]);
    });

    test('invalidateAll(keys) removes those keys alone', async () => {
      const [a, b] = [open(String), open(String)];
      await a.getAll([1, 2, 3]);
      await b.invalidateAll(new Set([1, 3]));
      await eventually(() => [...a.local.asMap().keys()]).toEqual([2]);
      await onlyKey();
    });

    test('bad keys and values are refused, and nothing changes', async () => {
      const a = open();
      await a.put('k', 1);
      for (const bad of [undefined, 'k', ['k', Symbol()]]) {
        await expect(a.invalidateAll(bad)).rejects.toMatchObject({ code: 'INVALID_KEY' });
      }
      await expect(a.put('k', undefined)).rejects.toMatchObject({ code: 'INVALID_VALUE' });
      await expect(a.put('k', 2, 100)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
      await expect(a.get('x')).rejects.toMatchObject({ code: 'NO_LOADER' });
      await expect(a.getAll(['x'])).rejects.toMatchObject({ code: 'NO_LOADER' });
      expect([a.local.getIfPresent('k'), await open().getIfPresent('k')]).toEqual([1, 1]);
    });

    test('invalidateAll keeps to its prefix, whatever that contains', async () => {
      const endings = [
        '',
        '*',
        '?',
        '[a-z]',
        'a',
        '\\',
        '\\*',
        ':',
        ':tc',
        ':tc:',
        '{}',
        '{x',
        'é 😀',
      ];
      const caches = endings.map((ending) => open(undefined, { prefix: prefix + ending }));
      const strangers = [`${prefix}:1`, `${prefix}:tc:short`, `${prefix}:${'x'.repeat(43)}`];
      for (const key of strangers) await redis.admin.send('SET', key, 'kept');
      await Promise.all(caches.map((cache) => cache.put('k', 1)));
      await redis.admin.send('CONFIG', 'RESETSTAT');
      for (const [i, cache] of caches.entries()) {
        expect(cache.local.size()).toBe(1);
        await cache.invalidateAll();
        expect(await cache.getIfPresent('k')).toBeUndefined();
        expect(await redis.admin.keysOf(prefix)).toHaveLength(caches.length - i - 1 + 3);
      }
      const commands = await redis.admin.send('INFO', 'commandstats');
      expect(commands).toContain(`cmdstat_keys:calls=${caches.length},`);
      expect(commands).not.toContain('flush');
    });

    test('invalidateAll finds more keys than one SCAN returns', async () => {
      const a = open();
      await Promise.all(range(2500).map((key) => a.put(key, key)));
      await a.invalidateAll();
      expect(await redis.admin.keysOf(prefix)).toEqual([]);
    });

    test('a message that cannot be read drops everything', async () => {
      const a = open(String);
      await a.get('k');
      await redis.admin.send('PUBLISH', `${prefix}:tc`, '\x02 from a later release');
      await eventually(() => a.local.size()).toBe(0);
    });
  });

  describe.each([
    ['weigher', builder.maximumWeight(100).weigher((_, value) => value.size)],
    ['expireAfter', builder.expireAfter((_, value) => value.size * 60_000)],
  ])('a value that %s refuses', (_, strict) => {
    const REFUSED = { code: 'INVALID_OPTION' };
    const good = { size: 1 };

    test('is not put', async () => {
      const a = open(undefined, {}, strict);
      await a.put('k', good);
      await expect(a.put('k', {})).rejects.toMatchObject(REFUSED);
      expect([await a.getIfPresent('k'), await open().getIfPresent('k')]).toEqual([good, good]);
    });

    test('fails its load, and the next one starts afresh', async () => {
      const results = [{}, good];
      const a = open(() => results.shift(), { lease: '1h' }, strict);
      await expect(a.get('k')).rejects.toMatchObject(REFUSED);
      expect(await redis.admin.keysOf(prefix)).toEqual([]);
      expect(await a.get('k')).toEqual(good);
    });

    test('does not keep the rest of a loadAll from being stored', async () => {
      const loadAll = () => Object.entries({ bad: {}, good });
      const a = open({ load: String, loadAll }, {}, strict);
      await expect(a.getAll(['bad', 'good'])).rejects.toMatchObject(REFUSED);
      const b = open();
      expect([await b.getIfPresent('bad'), await b.getIfPresent('good')]).toEqual([
        undefined,
        good,
      ]);
    });

    test('counts as a miss when another process has stored it', async () => {
      await open().put('k', {});
      const a = open(() => good, {}, strict);
      expect(await a.getIfPresent('k')).toBeUndefined();
      expect(await a.get('k')).toEqual(good);
      expect(a.errors).toMatchObject([REFUSED, REFUSED]);
    });
  });

  describe('lifetimes', () => {
    test.each(['get', 'getAll', 'getIfPresent'])(
      '%s copies what is left of one',
      async (method) => {
        await open(undefined, { ttl: '1h' }).put('k', 1);
        await redis.admin.send('PEXPIRE', await onlyKey(), '20000');
        const loader = { load: String, loadAll: () => [] };
        const b = open(loader, { ttl: '1h' }, builder.expireAfterWrite('1d'));
        await b[method](method === 'getAll' ? ['k'] : 'k');
        const leftMs = await redis.admin.send('PTTL', await onlyKey());
        expect(b.local.inspect('k').expiresIn).toBeLessThanOrEqual(leftMs + 1);
        expect(b.local.inspect('k').expiresIn).toBeGreaterThan(10_000);
      },
    );

    test.each([
      ['the tier', builder.expireAfterWrite('1d'), 3_600_000],
      ['expireAfterWrite', builder.expireAfterWrite('1m'), 60_000],
      ['expireAfter', builder.expireAfter(() => '2m'), 120_000],
    ])('the shorter one holds locally: that of %s', async (_, ownBuilder, expectedMs) => {
      const a = open(String, { ttl: '1h' }, ownBuilder);
      await a.put('put', 1);
      await a.get('loaded');
      for (const key of ['put', 'loaded']) {
        expect(a.local.inspect(key).expiresIn).toBeLessThanOrEqual(expectedMs);
        expect(a.local.inspect(key).expiresIn).toBeGreaterThan(expectedMs - 20_000);
      }
    });

    test('a value that expireAfter calls over is returned, and kept in neither tier', async () => {
      const a = open(
        () => -5,
        { ttl: '1h' },
        builder.expireAfter((_, leftMs) => leftMs),
      );
      expect(await a.get('loaded')).toBe(-5);
      await a.put('put', 60_000);
      await a.put('put', -1);
      expect([await a.getIfPresent('put'), await redis.admin.keysOf(prefix)]).toEqual([
        undefined,
        [],
      ]);
      await open().put('theirs', -1);
      expect([await a.get('theirs', () => 60_000), a.errors]).toEqual([60_000, []]);
    });

    test('jitter spreads those in Redis too', async () => {
      const a = open(String, { ttl: '1h' }, builder.jitter(0.5));
      await Promise.all(range(40).map((key) => (key % 2 ? a.get(key) : a.put(key, 1))));
      const keys = await redis.admin.keysOf(prefix);
      const seconds = await Promise.all(keys.map((key) => redis.admin.send('TTL', key)));
      expect(Math.min(...seconds)).toBeGreaterThan(1700);
      expect(Math.max(...seconds)).toBeLessThanOrEqual(3600);
      expect(new Set(seconds).size).toBeGreaterThan(25);
    });

    test('the ttl of a call replaces that of the tier', async () => {
      const a = open(undefined, { ttl: '1m' });
      const secondsLeft = async () => redis.admin.send('TTL', await onlyKey());
      await a.get('k', () => 1, { ttl: '1h' });
      expect(await secondsLeft()).toBeGreaterThan(3500);
      await a.put('k', 1, { ttl: 2 ** 40 + 0.5 });
      expect(await secondsLeft()).toBeGreaterThan(2 ** 30);
      for (const ttl of [Infinity, Number.MAX_SAFE_INTEGER]) {
        await a.put('k', 1, { ttl });
        expect(await secondsLeft()).toBe(-1);
      }
      await a.put('k', 1);
      expect(await secondsLeft()).toBeLessThanOrEqual(60);
      await a.put('k', 1, { ttl: 0 });
      expect(await a.getIfPresent('k')).toBeUndefined();
    });
  });

  describe('refresh', () => {
    test.each([
      ['holds the key', builder, true],
      ['does not hold the key', builder, false],
      ['can hold nothing', builder.maximumSize(0), true],
    ])('reaches the loader and other processes, when the cache %s', async (_, own, isRead) => {
      const load = countingLoader();
      const [a, b] = [open(load, {}, own), open(load)];
      await b.get('k');
      if (isRead) await a.get('k');
      await a.refresh('k');
      expect(await a.get('k')).toBe('k#2');
      await eventually(() => b.get('k')).toBe('k#2');
      expect(load.keys).toHaveLength(2);
    });

    test('passes the old value to reload, and keeps the result locally', async () => {
      const a = open({ load: () => 1, reload: (_, old) => old + 1 });
      await a.refresh('k');
      await a.refresh('k');
      await a.getIfPresent('a round trip');
      expect(a.local.getIfPresent('k')).toBe(2);
    });

    test.each([
      ['its own', (a) => a.get('k')],
      ['its own, through getAll', async (a) => (await a.getAll(['k'])).get('k')],
      ["a call's", (a) => a.get('k', () => 'new')],
    ])('refreshAfterWrite reaches the loader: %s', async (_, read) => {
      const loader = { load: () => 'new', loadAll: (keys) => keys.map((key) => [key, 'new']) };
      const a = open(loader, {}, builder.refreshAfterWrite(1));
      await a.put('k', 'old');
      await eventually(() => read(a)).toBe('new');
      expect(await open().getIfPresent('k')).toBe('new');
    });

    test('one that fails keeps the old value and its lifetime', async () => {
      const failure = new Error('no');
      const a = open(() => Promise.reject(failure), { ttl: '1m' });
      await a.put('k', 'old');
      await a.refresh('k');
      expect(a.errors).toEqual([failure]);
      expect(await open().getIfPresent('k')).toBe('old');
      expect(await redis.admin.send('TTL', await onlyKey())).toBeLessThanOrEqual(60);
    });

    test('others read the old value meanwhile, and join the reload', async () => {
      const [slow, load, proxy] = [gatedLoader(), countingLoader(), await proxyFor(redis)];
      const [a, b] = [open(slow.load), open(load, { url: proxy.url })];
      await a.put('k', 'old');
      const refreshes = [a.refresh('k')];
      await slow.started;
      await eventually(async () => [await b.get('k'), b.local.size()]).toEqual(['old', 1]);
      const [link] = proxy.links(false);
      const answered = link.down.hold();
      refreshes.push(b.refresh('k'));
      await answered;
      link.down.release();
      slow.finish('new');
      await Promise.all(refreshes);
      expect(await b.get('k')).toBe('new');
      expect(load.keys).toEqual([]);
    });

    test('an entry expires on time during a reload, whose result still lands', async () => {
      const slow = gatedLoader();
      const [a, b] = [open(slow.load), open()];
      await a.put('k', 'old', { ttl: '1h' });
      const refreshing = a.refresh('k');
      await slow.started;
      await redis.admin.send('HSET', await onlyKey(), 'expires', '1');
      expect(await b.getIfPresent('k')).toBeUndefined();
      slow.finish('new');
      await refreshing;
      expect(await b.getIfPresent('k')).toBe('new');
    });

    test('an old value that is copied again during a reload does not stay', async () => {
      const slow = gatedLoader();
      const a = open(slow.load);
      await a.put('k', 'old');
      const refreshing = a.refresh('k');
      await slow.started;
      a.local.invalidate('k');
      expect(await a.get('k')).toBe('old');
      slow.finish('new');
      await refreshing;
      await eventually(() => a.get('k')).toBe('new');
    });
  });

  describe('leases', () => {
    test('one is renewed for as long as the load runs', async () => {
      const [slow, load] = [gatedLoader(), countingLoader()];
      const [a, b] = [open(slow.load, { lease: 600 }), open(load)];
      const first = a.get('k');
      await slow.started;
      const second = b.get('k');
      await sleep(1400);
      slow.finish('slow');
      expect([await first, await second, load.keys]).toEqual(['slow', 'slow', []]);
    });

    test('a renewal that is still unanswered is not sent again', async () => {
      async function startLoad(key) {
        const client = await createClient({ url: redis.url }).connect();
        onTestFinished(() => client.destroy());
        const slow = gatedLoader();
        const loading = openRedis({ client, prefix, lease: 100 }, slow.load).get(key);
        await slow.started;
        return { send: vi.spyOn(client, 'sendCommand'), end: () => (slow.finish(1), loading) };
      }
      const stalled = await startLoad('a');
      const answer = gatedLoader();
      stalled.send.mockImplementation(answer.load);
      const answered = await startLoad('b');
      await eventually(() => answered.send.mock.calls.length).toBeGreaterThan(5);
      expect(stalled.send).toHaveBeenCalledTimes(1);
      stalled.send.mockRestore();
      answer.finish(1);
      await Promise.all([stalled.end(), answered.end()]);
    });

    test('a load that has lost its lease still stores, if it ends first', async () => {
      const [first, second] = [gatedLoader(), gatedLoader()];
      const [a, b] = [open(first.load, { lease: '1h' }), open(second.load)];
      const firstGet = a.get('k');
      await first.started;
      await redis.admin.send('HSET', await onlyKey(), 'until', '1');
      const secondGet = b.get('k');
      await second.started;
      first.finish('first');
      await firstGet;
      second.finish('second');
      await secondGet;
      expect([await a.get('k'), await b.get('k')]).toEqual(['first', 'first']);
    });

    test('loadTimeout releases that of a refresh whose value is not held locally', async () => {
      await open().put('k', 'old');
      const a = open(gatedLoader().load, { lease: '1h' }, builder.maximumSize(0).loadTimeout(100));
      await a.refresh('k');
      expect(a.errors).toMatchObject([{ code: 'LOAD_TIMEOUT' }]);
      const b = open(() => 'new');
      await b.refresh('k');
      expect(await b.get('k')).toBe('new');
    });

    test('loadTimeout and close release one, though the loader goes on', async () => {
      const never = gatedLoader();
      const a = open(never.load, { lease: '1h' }, builder.loadTimeout(100));
      await expect(a.get('k')).rejects.toMatchObject({ code: 'LOAD_TIMEOUT' });
      await eventually(() => redis.admin.keysOf(prefix)).toEqual([]);

      const other = gatedLoader();
      const b = open(other.load, { lease: '1h' });
      const outcome = b.get('k').catch((error) => error.code);
      await other.started;
      await b.close();
      expect([await outcome, await redis.admin.keysOf(prefix)]).toEqual(['CLOSED', []]);
    });
  });

  describe('close', () => {
    test('finishes writes, refuses later calls, and ends its connections', async () => {
      const proxy = await proxyFor(redis);
      const a = open(String, { url: proxy.url });
      const writing = a.put('k', 1);
      await a[Symbol.asyncDispose]();
      await writing;
      expect(await open().getIfPresent('k')).toBe(1);
      for (const method of ['get', 'getIfPresent', 'invalidate', 'refresh']) {
        await expect(a[method]('k')).rejects.toMatchObject({ code: 'CLOSED' });
      }
      await expect(a.put('k', 2)).rejects.toMatchObject({ code: 'CLOSED' });
      await expect(a.invalidateAll()).rejects.toMatchObject({ code: 'CLOSED' });
      await eventually(() => [...proxy.links(true), ...proxy.links(false)]).toEqual([]);
    });

    test('refuses hits too, before it has finished', async () => {
      const a = open(String);
      await a.get('k');
      const closing = a.close();
      const reads = [
        a.get('k'),
        a.get('k', String),
        a.getAll(['k']),
        a.getIfPresent('k'),
        a.refresh('k'),
      ];
      const codes = (await Promise.allSettled(reads)).map(({ reason }) => reason?.code);
      expect(codes).toEqual(reads.map(() => 'CLOSED'));
      await closing;
    });

    test('does not wait for a load that a write has overtaken', async () => {
      const never = gatedLoader();
      const a = open(never.load);
      const outcome = a.get('k').catch((error) => error.code);
      await never.started;
      await a.invalidate('k');
      await a.close();
      expect(await outcome).toBe('CLOSED');
    });

    test.each([2, 3])("leaves the user's own RESP%i client open", async (RESP) => {
      const client = createClient({ url: redis.url, RESP });
      const a = open(countingLoader(), { url: undefined, client });
      await expect(a.put('k', 1)).rejects.toThrow(/connect\(\)/);
      await client.connect();
      onTestFinished(() => client.destroy());
      await a.put('k', Buffer.from([255, 0]));
      a.local.invalidateAll();
      expect(await a.get('k')).toEqual(Buffer.from([255, 0]));
      await open().invalidate('k');
      await eventually(() => a.get('k')).toBe('k#1');
      await a.invalidateAll();
      await a.close();
      expect(await client.ping()).toBe('PONG');
    });
  });

  test("a call waits for the user's client to finish connecting", async () => {
    const proxy = await proxyFor(redis);
    proxy.isRefusing = true;
    const client = createClient({ url: proxy.url, socket: { reconnectStrategy: 50 } });
    const connecting = client.on('error', () => {}).connect();
    onTestFinished(() => client.destroy());
    const a = open(undefined, { url: undefined, client });
    const writing = a.put('k', 1);
    await eventually(() => a.errors).not.toEqual([]);
    proxy.isRefusing = false;
    await Promise.all([connecting, writing]);
    expect(await open().getIfPresent('k')).toBe(1);
  });

  test('memoize shares results between processes', async () => {
    const load = countingLoader();
    const [here, there] = [open(), open()].map((cache) => memoize(cache, load, { name: 'f' }));
    expect([await here('k'), await there('k')]).toEqual(['k#1', 'k#1']);
    await here.invalidate('k');
    await eventually(() => there('k')).toBe('k#2');
  });

  test("a memoized function gets its caller's own arguments, and a loader their like", async () => {
    class Account {
      constructor(
        public id,
        public region?,
      ) {}
    }
    const encoding = { class: Account, encode: ({ id }) => id, decode: (id) => new Account(id) };
    const a = open(undefined, {}, builder.classes({ Account: encoding }));
    const [account, query] = [new Account(1, 'eu'), { sort: { score: -1, name: 1 } }];
    const find = vi.fn(() => 1);
    await memoize(a, find, { name: 'find' })(account, query);
    expect(find.mock.calls[0][0]).toBe(account);
    expect(find.mock.calls[0][1]).toBe(query);

    const describe = ([{ id, region }, { sort }]) => `${id} ${region} ${Object.keys(sort)}`;
    expect(await a.get([account, query], describe)).toBe('1 eu score,name');
    account.id = 2;
    const loading = a.get([account, query], ([{ id }]) => id);
    account.id = 3;
    expect(await loading).toBe(2);
  });

  test('memoize refuses a tiered cache that refreshes eagerly', () => {
    const eager = open(String, {}, builder.refreshAfterWrite('1h', { eager: true }));
    expect(() => memoize(eager, String, { name: 'a' })).toThrow('eager');
  });

  test('one shared cache cannot stand in front of two prefixes', () => {
    const shared = builder.shared(prefix);
    open(undefined, {}, shared);
    const mismatch = expect.objectContaining({ code: 'CONFIG_MISMATCH' });
    expect(() => open(undefined, { prefix: 'another' }, shared)).toThrow(mismatch);
  });
});
