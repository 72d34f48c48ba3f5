import { threadId } from 'node:worker_threads';
import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, buildPooled, Gate, outcomeOf, until } from '../support/threads.js';

const TIMED_OUT = { error: 'LOAD_TIMEOUT' };

test('load, loadAll and reload run on the pool, and the creator hears of it', async () => {
  const heard = [];
  globalThis.hear = (...what) => heard.push(what);
  const cache = buildPooled(({ CacheBuilder, FakeTicker, name, url, isPoolThread, threadId }) => {
    const where = isPoolThread ? threadId : 'caller';
    const load = (key) => {
      if (key === 'bad') throw Object.assign(new TypeError('bad key'), { status: 400 });
      return ['load', where];
    };
    return CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .ticker((globalThis.ticker = new FakeTicker()))
      .refreshAfterWrite(10)
      .removalListener(({ key, cause }) => globalThis.hear(key, cause))
      .onError((error, key) => globalThis.hear(key, error.message))
      .build({
        load,
        loadAll: (keys) => keys.map((key) => [key, ['loadAll', where]]),
        reload: (key, old) => (key === 'bad' ? load(key) : ['reload', ...old]),
      });
  });
  const [, poolThreadId] = await cache.get('a');
  expect(poolThreadId).toBeTypeOf('number');
  expect((await cache.getAll(['b', 'c'])).get('c')).toEqual(['loadAll', poolThreadId]);
  const other = await attachOn(borrowThread(), cache);
  expect(await other.call('getSync', 'd')).toEqual(['load', poolThreadId]);
  expect(await cache.get('own', () => 'here')).toBe('here');
  const error = await cache.get('bad').catch((error) => error);
  expect([error instanceof TypeError, error.message, error.status]).toEqual([true, 'bad key', 400]);

  globalThis.ticker.advance(11);
  expect(cache.getIfPresent('a')).toEqual(['load', poolThreadId]);
  await until(() => heard.length > 0);
  expect(cache.getIfPresent('a')).toEqual(['reload', 'load', poolThreadId]);
  cache.put('bad', 'old');
  await cache.refresh('bad');
  expect(heard).toEqual([
    ['a', 'REPLACED'],
    ['bad', 'bad key'],
  ]);
  expect(audit(cache)).toMatchObject({ claims: 0, mail: 0 });
});

/** Each load blocks its pool thread at the gate. */
function gatedPool({ CacheBuilder, name, url, threadId, isPoolThread }, threads, gate, imports) {
  if (isPoolThread) imports?.arrive();
  return CacheBuilder.newBuilder()
    .shared(name)
    .loaderPool(url, { threads })
    .build(() => (gate.passSync(), threadId));
}

test('threads start as needed, up to the limit, while the caller goes on', async () => {
  const [gate, imports] = [new Gate(), new Gate()];
  const cache = buildPooled(gatedPool, 2, gate, imports);
  const gets = [cache.get(0)];
  await gate.reached(1);
  expect(imports.arrivals).toBe(1);
  gets.push(...[1, 2, 3].map((key) => cache.get(key)));
  await gate.reached(2);
  cache.put(0, 'put');
  cache.invalidate(3);
  gate.open();
  expect([new Set(await Promise.all(gets)).size, imports.arrivals]).toEqual([2, 2]);
  expect([cache.getIfPresent(0), cache.getIfPresent(3)]).toEqual(['put', undefined]);
});

test('threads: 0 loads on the caller', async () => {
  const gate = new Gate();
  gate.open();
  expect(await buildPooled(gatedPool, 0, gate).get('a')).toBe(threadId);
});

test('getSync runs a load that the busy pool has not started', async () => {
  const gate = new Gate();
  const cache = buildPooled(
    ({ CacheBuilder, name, url, isPoolThread }, gate) =>
      CacheBuilder.newBuilder()
        .shared(name)
        .loaderPool(url, { threads: 1 })
        .build(() => (isPoolThread ? (gate.passSync(), 'pool') : 'caller')),
    gate,
  );
  const gets = [cache.get('busy')];
  await gate.reached();
  gets.push(cache.get('queued'));
  expect(cache.getSync('queued')).toBe('caller');
  gate.open();
  expect([await Promise.all(gets), gate.arrivals]).toEqual([['pool', 'caller'], 1]);
});

test('a pool of one thread computes Fibonacci numbers, and finds cycles', async () => {
  const cache = buildPooled(({ CacheBuilder, name, url, sleep }) => {
    const builder = CacheBuilder.newBuilder().shared(name).loaderPool(url, { threads: 1 });
    const cache = builder.recordStats().build(async ([how, n], { signal }) => {
      if (how === 'cycle') return sleep(1).then(() => cache.get([how, 1 - n], { signal }));
      if (n < 2) return n;
      const parts = [1, 2].map((back) => [how, n - back]);
      const [a, b] = await (how === 'get'
        ? Promise.all(parts.map((key) => cache.get(key)))
        : cache.getAll(parts).then((values) => values.values()));
      return a + b;
    });
    return cache;
  });
  // The caller blocks, so the pool must start and work without its event loop.
  expect(cache.getSync(['get', 70])).toBe(190392490709135);
  expect(await cache.get(['getAll', 70])).toBe(190392490709135);
  expect(cache.stats().loadCount).toBe(142);
  expect(await outcomeOf(cache.get(['cycle', 0]))).toEqual({ error: 'RECURSIVE_LOAD' });
});

test("a synchronous loader and the module's top level may use the cache", async () => {
  const cache = buildPooled(({ CacheBuilder, name, url, isPoolThread }) => {
    const cache = CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build((n) => (n < 2 ? n : cache.getSync(n - 1) + cache.getSync(n - 2)));
    if (!isPoolThread) return cache;
    return cache.get(10).then((value) => cache.put('top level', value));
  });
  expect([await cache.get(70), cache.getIfPresent('top level')]).toEqual([190392490709135, 55]);
});

describe('a pool thread that ends', () => {
  const exiting = ({ CacheBuilder, name, url }, deaths, attempts) =>
    CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build(() => (attempts.arrive() <= deaths ? process.exit(1) : 'loaded'));

  test('has its load run again', async () => {
    expect(await buildPooled(exiting, 1, new Gate()).get('a')).toBe('loaded');
  });

  test('twice is LOADER_DIED, and the key is not left stuck', async () => {
    const cache = buildPooled(exiting, 2, new Gate());
    expect(await outcomeOf(cache.get('a'))).toEqual({ error: 'LOADER_DIED' });
    expect(await cache.get('a')).toBe('loaded');
  });
});

test('a load whose caller has ended before the pool took it is not left stuck', async () => {
  const gate = new Gate();
  const cache = buildPooled(gatedPool, 1, gate);
  const busy = cache.get('busy');
  await gate.reached();
  const other = await attachOn(borrowThread(), cache);
  await other.run(({ state }) => void state.cache.get('dropped'));
  await other.terminate();
  gate.open();
  expect(await cache.get('dropped')).toBe(await busy);
});

describe('loadTimeout', () => {
  const timed = ({ CacheBuilder, name, url, threadId }, innocent, aborted) =>
    CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .loadTimeout(500)
      .build(async (key, { signal }) => {
        signal.onabort = () => aborted.arrive();
        if (key === 'stuck') for (;;);
        if (key === 'slow' || (key === 'innocent' && innocent.arrive() === 1))
          await new Promise(() => {});
        return threadId;
      });

  test("fires a slow loader's signal, and keeps its thread", async () => {
    const aborted = new Gate();
    const cache = buildPooled(timed, new Gate(), aborted);
    const threadId = await cache.get('before');
    expect(await outcomeOf(cache.get('slow'))).toEqual(TIMED_OUT);
    await aborted.reached();
    expect(await cache.get('after')).toBe(threadId);
  });

  test('replaces a stuck thread, and runs its other loads again', async () => {
    const innocent = new Gate();
    const cache = buildPooled(timed, innocent, new Gate());
    const threadId = await cache.get('before');
    const [retried, stuck] = [cache.get('innocent'), outcomeOf(cache.get('stuck'))];
    expect(await stuck).toEqual(TIMED_OUT);
    expect(await retried).toBeGreaterThan(threadId);
    expect(innocent.arrivals).toBe(2);
  });
});

test("the last close fires the signals of the pool's loaders", async () => {
  const [started, aborted] = [new Gate(), new Gate()];
  const build = ({ CacheBuilder, name, url }, started, aborted) =>
    CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build((_, { signal }) => ((signal.onabort = () => aborted.arrive()), started.pass()));
  const cache = buildPooled(build, started, aborted);
  const get = outcomeOf(cache.get('a'));
  await started.reached();
  await cache.close();
  expect([await get, aborted.arrivals]).toEqual([{ error: 'CLOSED' }, 1]);
});

test.each([
  ['fails to import', true, /failed to import.*no database here/],
  ['does not build the name', false, /does not build the cache/],
])('a module that %s fails each load with a message that says so', async (_, throws, message) => {
  const cache = buildPooled(({ CacheBuilder, name, url, isPoolThread }, throws) => {
    if (isPoolThread && throws) throw new Error('no database here');
    const builder = CacheBuilder.newBuilder().shared(name).loaderPool(url, { threads: 1 });
    return isPoolThread || builder.build(() => 1);
  }, throws);
  await expect(cache.get('a')).rejects.toThrow(message);
  await expect(cache.getAll(['a', 'b'])).rejects.toThrow(message);
});

test('a cycle between two pool threads is RECURSIVE_LOAD', async () => {
  const gate = new Gate();
  const cache = buildPooled(({ CacheBuilder, name, url }, gate) => {
    const cache = CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 2 })
      .build((key) => (gate.passSync(), cache.get(1 - key)));
    return cache;
  }, gate);
  const gets = [0, 1].map((key) => outcomeOf(cache.get(key)));
  await gate.reached(2);
  gate.open();
  expect(await Promise.all(gets)).toEqual(new Array(2).fill({ error: 'RECURSIVE_LOAD' }));
});

test("getSync is WOULD_BLOCK when the pool's loader needs this thread", async () => {
  const cache = buildPooled(({ CacheBuilder, name, url }) => {
    const cache = CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build(async () => cache.get('inner'));
    return cache;
  });
  const inner = cache.get('inner', () => new Promise((resolve) => setImmediate(resolve, 'value')));
  expect(await outcomeOf(() => cache.getSync('outer'))).toEqual({ error: 'WOULD_BLOCK' });
  expect([await inner, await cache.get('outer')]).toEqual(['value', 'value']);
});

test('the pool serves attached threads after the creator has closed', async () => {
  const gate = new Gate();
  const cache = buildPooled(gatedPool, 1, gate);
  const other = await attachOn(borrowThread(), cache);
  const during = other.call('get', 'a');
  await gate.reached();
  await cache.close();
  gate.open();
  expect(await other.call('get', 'b')).toBe(await during);
});
