import { CacheBuilder, RemovalListeners } from 'threadcache';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, closing, Gate, PLACES, until } from '../support/threads.js';
import { manualLoader, nextTurn, observed, range } from './fixtures.js';

function listening(listener, errors = []) {
  return closing(
    CacheBuilder.newBuilder()
      .maximumSize(10)
      .removalListener(listener)
      .onError((error, key) => errors.push([key, error.message]))
      .build(),
  );
}

test('a notification says whether it was an eviction, before the call returns', () => {
  const heard = [];
  const cache = listening((notification) => heard.push(notification));
  cache.put({ id: 1 }, [1]);
  cache.put({ id: 1 }, [2]);
  cache.invalidate({ id: 1 });
  cache.put('short', 3, { ttl: 0 });
  cache.cleanUp();
  cache.putAll(range(11).map((key) => [key, null]));
  expect(heard).toEqual([
    { key: { id: 1 }, value: [1], cause: 'REPLACED', wasEvicted: false },
    { key: { id: 1 }, value: [2], cause: 'EXPLICIT', wasEvicted: false },
    { key: 'short', value: 3, cause: 'EXPIRED', wasEvicted: true },
    { key: 0, value: null, cause: 'SIZE', wasEvicted: true },
  ]);
});

describe.each(PLACES)('with callers on %s', (_, place) => {
  test.each([
    ['put', ['a', 2]],
    ['invalidate', ['a']],
    ['invalidateAll', []],
    ['getIfPresent', ['a']],
  ])('%s of an entry that expired unnoticed reports it once, as EXPIRED', async (method, args) => {
    const { cache, ticker, removals } = observed();
    const other = await attachOn(place(), cache);
    cache.put('a', 1, { ttl: 10 });
    ticker.advance(10);
    await other.call(method, ...args);
    cache.cleanUp();
    await until(() => audit(cache).mail === 0);
    expect([removals, cache.stats().evictionCount]).toEqual([[['a', 1, 'EXPIRED']], 1]);
  });

  test('a caller with a listener hears its own removals, and the creator does not', async () => {
    const { cache, removals } = observed();
    const other = await attachOn(place(), cache, ({ state }) => {
      state.heard = [];
      state.options = { removalListener: ({ key }) => state.heard.push(key) };
    });
    cache.putAll(Object.entries({ a: 1, b: 2 }));
    cache.invalidate('a');
    const heard = await other.run(({ state }) => (state.cache.invalidate('b'), [...state.heard]));
    expect([heard, removals, audit(cache).mail]).toEqual([['b'], [['a', 1, 'EXPLICIT']], 0]);
  });

  test('a caller with none has its removals sent to the creator, in order', async () => {
    const { cache, removals } = observed();
    const other = await attachOn(place(), cache);
    await other.run(({ state }) => {
      for (let i = 0; i <= 1000; i++) state.cache.put(['key'], { i });
      return state.cache.close();
    });
    await until(() => removals.length >= 1000);
    expect(removals).toEqual(range(1000).map((i) => [['key'], { i }, 'REPLACED']));
  });

  test('statistics are the sum over callers, and waiting for a load is a miss', async () => {
    const { load, calls } = manualLoader();
    const { cache, ticker } = observed(undefined, load);
    const other = await attachOn(place(), cache);
    const before = cache.stats();
    const get = cache.get('a');
    await other.run(({ state }) => void (state.get = state.cache.get('a')));
    ticker.advance(40);
    calls[0].resolve(1);
    await get;
    await other.run(({ state }) => state.get.then(() => state.cache.get('a')));
    const expected = { hitCount: 1, missCount: 2, loadSuccessCount: 1, totalLoadTime: 40 };
    expect(cache.stats()).toMatchObject(expected);
    expect(await other.run(({ state }) => state.cache.stats().toJSON())).toMatchObject(expected);
    expect(before.requestCount).toBe(0);
  });
});

test('the counts and the posted removals of an ended thread remain', async () => {
  const { cache, removals } = observed();
  for (const round of [1, 2]) {
    const other = await attachOn(borrowThread(), cache);
    cache.put('a', round);
    await other.call('getAllPresent', ['a', 'b']);
    await other.call('invalidate', 'a');
    await other.terminate();
    expect(cache.stats()).toMatchObject({ hitCount: round, missCount: round });
    await until(() => removals.length === round);
  }
});

test('a load is counted by the time that a caller on another thread has its result', async () => {
  const { cache } = observed(undefined, (key) => (key % 2 ? key : undefined));
  const other = await attachOn(borrowThread(), cache);
  const uncounted = await other.run(({ state: { cache } }) => {
    let uncounted = 0;
    for (let key = 1; key <= 3000; key++) {
      try {
        cache.getSync(key);
      } catch (error) {
        if (error.code !== 'NO_VALUE') throw error;
      }
      uncounted += key - cache.stats().loadCount;
    }
    return uncounted;
  });
  expect(uncounted).toBe(0);
});

test.each([
  [
    'throws',
    (error) => {
      throw error;
    },
  ],
  ['rejects', (error) => Promise.reject(error)],
])('a listener that %s loses no other notification', async (_, fail) => {
  const [heard, errors] = [[], []];
  const cache = listening(({ key }) => (heard.push(key), fail(new Error('bad'))), errors);
  cache.putAll(range(5).map((key) => [key, key]));
  cache.invalidateAll();
  await nextTurn();
  expect([heard.sort(), errors.sort()]).toEqual([range(5), range(5).map((key) => [key, 'bad'])]);
});

test('a listener may write to the cache', () => {
  const heard = [];
  const cache = listening(({ key, value }) => {
    heard.push(value);
    if (value < 5) cache.putAll([10, 20].map((more) => [key, value + more]));
  });
  cache.putAll(range(5).map((key) => [key, key]));
  cache.invalidateAll(range(5));
  expect(heard.sort((a, b) => a - b)).toEqual([0, 1, 2, 3, 4, 10, 11, 12, 13, 14]);
  expect(audit(cache).entries).toBe(5);
});

test('a listener that reads the cache does not disturb the call that it interrupts', () => {
  const reader = listening(() => reader.getIfPresent('other key'));
  reader.put('other key', 'other value');
  reader.put('a', 'expired', { ttl: 0 });
  expect(reader.getSync('a', (key) => `${key} loaded`)).toBe('a loaded');
  expect(reader.asMap().replace('a', 'replaced')).toBe('a loaded');
  expect(reader.getIfPresent('a')).toBe('replaced');
});

test('a listener runs outside any lock', async () => {
  const gate = new Gate();
  const { cache } = observed((builder) => builder.maximumSize(1));
  const slowListener = ({ state }, gate) => {
    state.options = { removalListener: () => gate.passSync() };
  };
  const other = await attachOn(borrowThread(), cache, slowListener, gate);
  cache.put('a', 1);
  const evicting = other.call('put', 'b', 2);
  await gate.reached();
  cache.put('c', 3);
  gate.open();
  await evicting;
  expect([...cache.asMap()]).toEqual([['c', 3]]);
});

test('an asynchronous listener hears on a later turn, in order, and its errors go to onError', async () => {
  const [heard, errors] = [[], []];
  const listener = RemovalListeners.asynchronous(({ value }) => {
    if (value === 1) throw new Error('bad');
    heard.push(value);
  });
  const cache = listening(listener, errors);
  for (const value of range(5)) cache.put('a', value);
  await Promise.resolve();
  expect(heard).toEqual([]);
  await until(() => heard.length === 3 && errors.length > 0);
  expect([heard, errors]).toEqual([[0, 2, 3], [['a', 'bad']]]);
});

test.each([
  ['no onError', (builder) => builder],
  [
    'an onError that throws',
    (builder) =>
      builder.onError((error) => {
        throw error;
      }),
  ],
])('with %s, a burst of errors is one process warning', (_, configure) => {
  const emitWarning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => emitWarning.mockRestore());
  const builder = CacheBuilder.newBuilder().removalListener(() => {
    throw new Error('listener broke');
  });
  const cache = configure(builder).build();
  for (const value of range(100)) cache.put('a', value);
  expect(emitWarning.mock.calls.map(([text]) => text)).toEqual([
    expect.stringContaining('listener broke'),
  ]);
});

test('the warning for an onError that throws names both errors', async () => {
  const emitWarning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => emitWarning.mockRestore());
  const cache = CacheBuilder.newBuilder()
    .onError(() => {
      throw new Error('logger down');
    })
    .build(() => Promise.reject(new Error('database down')));
  await cache.refresh('a');
  expect(emitWarning.mock.calls[0][0]).toMatch(/database down.*onError.*logger down/);
});
