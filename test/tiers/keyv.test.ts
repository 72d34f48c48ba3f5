import KeyvMemcache from '@keyv/memcache';
import KeyvRedis from '@keyv/redis';
import Keyv from 'keyv';
import Keyv6 from 'keyv6';
import { keyvTier } from 'threadcache/tiered';
import {
  afterAll,
  beforeAll,
  beforeEach,
  describe,
  expect,
  onTestFinished,
  test,
  vi,
} from 'vitest';
import { hasServer, startMemcached } from '../support/servers.js';
import {
  countingLoader,
  eventually,
  forThisTest,
  gatedLoader,
  openTiered,
  runScript,
  unique,
  useRedis,
} from './helpers.js';

const UNAVAILABLE = { code: 'TIER_UNAVAILABLE' };

function memcachedKeyv(
  url,
  options,
  storeOptions = { timeout: 20, conntimeout: 20 },
  Class = Keyv,
) {
  const store = new KeyvMemcache(url, { ...storeOptions, logger: { log() {} } });
  onTestFinished(() => store.client.close());
  return new Class({ store, ...options });
}

/** The least that Keyv takes for a store. */
function storeOver(map) {
  return {
    get: async (key) => map.get(key),
    set: async (key, value) => void map.set(key, value),
    delete: async (key) => map.delete(key),
    clear: async () => map.clear(),
  };
}

/** Stops `Date.now`. The result sets how far it moves each time it is read. */
function stepClock() {
  let [nowMs, stepMs] = [Date.now(), 0];
  const now = vi.spyOn(Date, 'now').mockImplementation(() => (nowMs += stepMs));
  onTestFinished(() => now.mockRestore());
  return (ms) => void (stepMs = ms);
}

const VERSIONS = [
  [5, Keyv],
  [6, Keyv6],
];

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

  test('that answers reads and no writes holds up no miss while a put is tried', async () => {
    const a = openTiered(keyvTier(new Keyv({ store: map }), { timeout: 200 }), String);
    await a.put('k', 1);
    const set = vi.spyOn(map, 'set').mockReturnValue(new Promise(() => {}));
    await a.get('first');
    const isPut = ([, , ttlMs]) => Math.floor(ttlMs / 1000) === 7;
    const writing = a.put('k', 2, { ttl: 7000 }).catch((error) => error);
    await eventually(() => set.mock.calls.some(isPut)).toBe(true);
    const turn = new Promise((resolve) => setImmediate(resolve, 'waited'));
    expect(await Promise.race([a.get('second'), turn])).toBe('second');
    expect(await writing).toMatchObject(UNAVAILABLE);
  });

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

describe.each(VERSIONS)('a Keyv %i whose store fails reads', (_, Class) => {
  test.each([
    ['by throwing', () => Promise.reject(new Error('no'))],
    ['without a word', async () => undefined],
  ])('%s loses no entry', async (_, failingGet) => {
    const map = new Map();
    const store = storeOver(map);
    const working = store.get;
    const open = () => openTiered(keyvTier(new Class({ store }).on('error', () => {})), String);
    const a = open();
    await a.put('k', 1);
    const before = new Map(map);
    store.get = failingGet;
    expect(await a.get('miss')).toBe('miss');
    await expect(a.put('l', 1)).rejects.toMatchObject(UNAVAILABLE);
    expect(a.errors[0]).toMatchObject(UNAVAILABLE);
    store.get = working;
    expect(await open().getIfPresent('k')).toBe(1);
    for (const [key, value] of before) expect(map.get(key)).toBe(value);
  });
});

test.each(VERSIONS)('a Keyv %i asks for whole seconds that survive rounding', async (_, Class) => {
  const store = storeOver(new Map());
  vi.spyOn(store, 'set');
  const a = openTiered(keyvTier(new Class({ store })));
  stepClock()(1);
  await a.put('k', 1, { ttl: 1000 });
  expect(Math.floor(store.set.mock.lastCall[2] / 1000)).toBe(1);
});

describe.skipIf(!hasServer('redis-server')).each(VERSIONS)('a Keyv %i over Redis', (_, Class) => {
  const redis = useRedis();
  function newKeyv(options) {
    const store = new KeyvRedis(redis.url);
    onTestFinished(() => store.disconnect(true));
    return new Class({ store, ...options }).on('error', () => {});
  }
  behavesAsATier(newKeyv);

  test('gives Redis a long lifetime', async () => {
    const namespace = unique();
    await openTiered(keyvTier(newKeyv({ namespace, ttl: 400 * 86_400_000 }))).put('k', 1);
    const key = (await redis.admin.keysOf(namespace)).find((one) => !one.endsWith('generation'));
    expect((await redis.admin.send('TTL', key)) / 86_400).toBeCloseTo(400, 1);
  });

  test.each([{}, { emitErrors: false }])(
    'tells of writes that Redis refused: %j',
    async (options) => {
      const load = countingLoader();
      const a = openTiered(
        keyvTier(newKeyv({ namespace: unique(), ...options }), { timeout: '20s' }),
        load,
      );
      await a.put('k', 'old');
      const limit = (bytes) => redis.admin.send('CONFIG', 'SET', 'maxmemory', bytes);
      await limit('1');
      onTestFinished(() => limit('0'));
      for (const write of [
        () => a.put('k', 'new'),
        () => a.invalidate('k'),
        () => a.invalidateAll(),
      ]) {
        await expect(write()).rejects.toMatchObject({
          ...UNAVAILABLE,
          message: expect.stringMatching(/OOM/),
        });
      }
      await eventually(() => a.get('k', () => 'loaded')).toBe('old');
      expect([await a.get('hot'), await a.get('hot')]).toEqual(['hot#1', 'hot#1']);
      await limit('0');
      await a.put('k', 'new');
    },
  );
});

describe.skipIf(!hasServer('memcached'))('a Keyv over Memcached', () => {
  let memcached;
  beforeAll(async () => void (memcached = await startMemcached()));
  afterAll(() => memcached.stop());
  describe.each(VERSIONS)('at version %i', (_, Class) => {
    const newKeyv = (options) => memcachedKeyv(memcached.url, options, undefined, Class);
    behavesAsATier(newKeyv);

    test('a miss deletes nothing, so it cannot erase a write', async () => {
      const keyv = newKeyv({ namespace: unique() });
      const a = openTiered(keyvTier(keyv, { timeout: '20s' }), String);
      await a.put('first', 1);
      const deletes = vi.spyOn((keyv.store.store ?? keyv.store).client, 'delete');
      expect([await a.getIfPresent('k'), await a.get('l')]).toEqual([undefined, 'l']);
      expect(deletes).not.toHaveBeenCalled();
    });

    test('every lifetime up to 30 days is given to Memcached, and no longer one', async () => {
      const keyv = newKeyv({ namespace: unique() });
      const a = openTiered(keyvTier(keyv, { timeout: '20s' }));
      await a.put('first', 1);
      const sets = vi.spyOn((keyv.store.store ?? keyv.store).client, 'set');
      const secondsFor = async (ttl) => (
        await a.put('k', 1, { ttl }),
        sets.mock.lastCall[2].expires
      );
      // Keyv 6 takes the time that passes within its call off the lifetime.
      const passMsPerReading = stepClock();
      for (const ms of [1, 0]) {
        passMsPerReading(ms);
        expect(await secondsFor(500)).toBe(2);
        expect(await secondsFor('29d')).toBe(29 * 86_400 + 1);
      }
      expect(await secondsFor('30d')).toBe(30 * 86_400);
      expect(await secondsFor('31d')).toBeUndefined();
    });
  });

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
