import KeyvMemcache from '@keyv/memcache';
import Keyv from 'keyv';
import { keyvTier } from 'threadcache/tiered';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { hasServer, startMemcached } from '../support/servers.js';
import {
  countingLoader,
  eventually,
  forThisTest,
  gatedLoader,
  openTiered,
  runScript,
  unique,
} from './helpers.js';

const UNAVAILABLE = { code: 'TIER_UNAVAILABLE' };

function memcachedKeyv(url, options, storeOptions = { timeout: 20, conntimeout: 20 }) {
  const store = new KeyvMemcache(url, { ...storeOptions, logger: { log() {} } });
  onTestFinished(() => store.client.close());
  return new Keyv({ store, ...options });
}

function behavesAsATier(newKeyv) {
  let namespace;
  beforeEach(() => void (namespace = unique()));
  const open = (loader?, options = {}) =>
    openTiered(keyvTier(newKeyv({ namespace, ...options }), { timeout: '20s' }), loader);

  test('reads through and writes through', async () => {
    const load = countingLoader();
    const [a, b] = [open(load), open(load)];
    expect([await a.get('k'), await b.get('k')]).toEqual(['k#1', 'k#1']);
    await a.put('l', new Map([[1n, Buffer.from([255])]]));
    expect(a.local.size()).toBe(2);
    expect([...(await b.getAll(['l', 'm'])).values()]).toEqual([await a.get('l'), 'm#2']);
    await a.invalidate('k');
    expect([await a.getIfPresent('k'), await open().getIfPresent('k')]).toEqual([
      undefined,
      undefined,
    ]);
    await a.refresh('m');
    expect(await open().getIfPresent('m')).toBe('m#3');
    expect([...a.errors, ...b.errors]).toEqual([]);
  });

  test("reload is given the store's value, and not an older local copy", async () => {
    const [a, b] = [open({ load: () => 'loaded', reload: (_, old) => old }), open()];
    await a.put('k', 'old');
    await b.put('k', 'new');
    await a.refresh('k');
    expect(await open().getIfPresent('k')).toBe('new');
    await b.invalidate('k');
    await a.refresh('k');
    expect(await open().getIfPresent('k')).toBe('loaded');
  });

  test('takes keys that are long, or hold spaces and line breaks', async () => {
    const long = 'x'.repeat(5000);
    const keys = [`${long}1`, `${long}2`, 'a b', ' a b ', 'a\r\nb', '', 1, '1', { id: '😀' }];
    const [a, b] = [open(), open()];
    await Promise.all(keys.map((key, i) => a.put(key, i)));
    expect(await Promise.all(keys.map((key) => b.getIfPresent(key)))).toEqual([...keys.keys()]);
  });

  test("invalidateAll leaves the store's other keys alone", async () => {
    const [a, other, keyv] = [
      open(),
      open(undefined, { namespace: unique() }),
      newKeyv({ namespace }),
    ];
    await Promise.all([a.put('k', 1), other.put('k', 2), keyv.set('own', 3)]);
    await a.invalidateAll();
    other.local.invalidateAll();
    const left = [await a.getIfPresent('k'), await other.getIfPresent('k'), await keyv.get('own')];
    expect(left).toEqual([undefined, 2, 3]);
  });

  test('an evicted generation brings nothing back', async () => {
    const a = open();
    await a.put('k', 1);
    await a.invalidateAll();
    await newKeyv({ namespace }).delete('tc:generation');
    expect(await a.getIfPresent('k')).toBeUndefined();
  });

  test.each([
    ['invalidate', ['k'], undefined],
    ['invalidateAll', [], undefined],
    ['put', ['k', 'new'], 'new'],
  ])('%s beats a slow load', async (method, args, expected) => {
    const slow = gatedLoader();
    const a = open(slow.load);
    const loading = a.get('k');
    await slow.started;
    await open()[method](...args);
    slow.finish('old');
    expect([await loading, await a.getIfPresent('k')]).toEqual(['old', expected]);
  });

  test("a local copy lives no longer than the Keyv's entry", async () => {
    const a = open(undefined, { ttl: 60_000 });
    await a.put('k', 1);
    await a.put('for long', 1, { ttl: '60 days' });
    await a.put('briefly', 1, { ttl: 50 });
    const b = open(String);
    expect([await b.get('k'), await b.get('for long')]).toEqual([1, 1]);
    expect(b.local.inspect('k').expiresIn).toBeLessThanOrEqual(60_000);
    await eventually(() => b.getIfPresent('briefly')).toBeUndefined();
  });

  test('writes that are not awaited land in order', async () => {
    const a = open();
    await Promise.all([a.put('k', 1), a.invalidate('k'), a.put('k', 2)]);
    expect([await a.getIfPresent('k'), await open().getIfPresent('k')]).toEqual([2, 2]);
  });
}

describe('a Keyv over a Map', () => {
  let map;
  beforeEach(() => void (map = new Map()));
  behavesAsATier((options) => new Keyv({ store: map, ...options }));

  test('invalidateAll frees the space', async () => {
    const a = openTiered(keyvTier(new Keyv({ store: map })), String);
    await a.getAll([1, 2, 3]);
    await a.invalidateAll();
    expect([...map.keys()]).toEqual(['keyv:tc:generation']);
  });

  test.each(['not JSON', '{"value":"text"}', '{"value":{}}'])(
    'the entry %s is a miss, is reported, and is replaced',
    async (garbage) => {
      const open = () => openTiered(keyvTier(new Keyv({ store: map })), countingLoader());
      await open().put('k', 'good');
      for (const key of map.keys()) map.set(key, garbage);
      const a = open();
      expect(await a.get('k')).toBe('k#1');
      expect(a.errors).toMatchObject([{ code: 'INVALID_VALUE' }]);
      expect(await open().getIfPresent('k')).toBe('k#1');
    },
  );

  test.each([false, true])(
    'a failed write rejects, with throwOnErrors %s',
    async (throwOnErrors) => {
      const a = openTiered(keyvTier(new Keyv({ store: map, throwOnErrors })));
      await a.put('k', 1);
      map.set = () => Promise.reject(new Error('cannot reach db://app:s3cr3t@host/1'));
      for (const write of [() => a.put('k', 2), () => a.invalidate('k'), () => a.invalidateAll()]) {
        const error = await write().catch((error) => error);
        expect(error).toMatchObject(UNAVAILABLE);
        expect(error.stack).not.toContain('s3cr3t');
      }
    },
  );
});

describe.skipIf(!hasServer('memcached'))('a Keyv over Memcached', () => {
  let memcached;
  beforeAll(async () => void (memcached = await startMemcached()));
  afterAll(() => memcached.stop());
  behavesAsATier((options) => memcachedKeyv(memcached.url, options));

  test('another process reads what this one wrote', async () => {
    const keyv = memcachedKeyv(memcached.url, { namespace: 'both' });
    await openTiered(keyvTier(keyv)).put({ id: 'a b' }, { at: new Date(5) });
    const output = await runScript(`
      import KeyvMemcache from '@keyv/memcache';
      import Keyv from 'keyv';
      import { CacheBuilder } from 'threadcache';
      import { keyvTier, tiered } from 'threadcache/tiered';
      const store = new KeyvMemcache('${memcached.url}');
      const cache = tiered(CacheBuilder.newBuilder(), keyvTier(new Keyv({ store, namespace: 'both' })));
      console.log((await cache.getIfPresent({ id: 'a b' })).at.getTime());
      store.client.close();`);
    expect(output).toBe('5');
  });

  test('a value that is too large for it is loaded, but cannot be put', async () => {
    const large = 'x'.repeat(2 ** 21);
    const a = openTiered(keyvTier(memcachedKeyv(memcached.url, {})), () => large);
    expect(await a.get('k')).toHaveLength(large.length);
    await expect(a.put('k', large)).rejects.toMatchObject(UNAVAILABLE);
  });

  test.each([
    ['down', 'stop', 'restart'],
    ['hanging', 'pause', 'resume'],
  ])('while it is %s, reads go on and writes reject', async (_, fail, heal) => {
    const server = await forThisTest(startMemcached());
    const keyv = memcachedKeyv(server.url, {}, { retries: 1 });
    const a = openTiered(keyvTier(keyv, { timeout: 200 }), countingLoader());
    await a.put('held', 1);
    await server[fail]();
    expect([await a.get('held'), await a.get('k')]).toEqual([1, 'k#1']);
    await expect(a.put('l', 1)).rejects.toMatchObject(UNAVAILABLE);
    await expect(a.invalidate('l')).rejects.toMatchObject(UNAVAILABLE);
    await server[heal]();
    await eventually(() => a.put('l', 2).catch((error) => error)).toBeUndefined();
  });
});
