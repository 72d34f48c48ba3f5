/** Loads that meet writes, evictions and other callers. */
import { describe, expect, test } from 'vitest';
import { manualLoader, observed, range } from '../cache/fixtures.js';
import { attachOn, borrowThread, Gate, outcomeOf, PLACES, until } from '../support/threads.js';

const plain = (builder) => builder;
const missesReach = (cache, count) => until(() => cache.stats().missCount >= count);

/** Starts `count` gets on the other caller, and returns once they all wait. */
async function startGets(other, key, count = 1) {
  await other.run(
    ({ state, outcomeOf }, key, count) => {
      state.gets = Array.from({ length: count }, () => outcomeOf(state.cache.get(key)));
    },
    key,
    count,
  );
  return () => other.run(({ state }) => Promise.all(state.gets));
}

describe.each(PLACES)('on %s', (_, place) => {
  describe('a write beats a load', () => {
    const writes = [
      ['invalidate', ({ state }) => state.cache.invalidate('a'), undefined],
      ['invalidateAll()', ({ state }) => state.cache.invalidateAll(), undefined],
      ['invalidateAll(keys)', ({ state }) => state.cache.invalidateAll(['a']), undefined],
      ['asMap().delete', ({ state }) => void state.cache.asMap().delete('a'), undefined],
      ['asMap().clear', ({ state }) => state.cache.asMap().clear(), undefined],
      ['put', ({ state }) => state.cache.put('a', 2), 2],
      ['putAll', ({ state }) => state.cache.putAll([['a', 2]]), 2],
      ['asMap().set', ({ state }) => void state.cache.asMap().set('a', 2), 2],
      ['asMap().compute', ({ state }) => state.cache.asMap().compute('a', () => 2), 2],
    ];

    test.each(writes)('%s during a get', async (_, write, left) => {
      const { load, calls } = manualLoader();
      const { cache, removals } = observed(plain, load);
      const other = await attachOn(place(), cache);
      const get = cache.get('a');
      const otherGets = await startGets(other, 'a');
      await other.run(write);
      expect(cache.getIfPresent('a')).toBe(left);
      calls[0].resolve(1);
      expect([await get, await otherGets()]).toEqual([1, [{ value: 1 }]]);
      expect([cache.getIfPresent('a'), await other.call('getIfPresent', 'a')]).toEqual([
        left,
        left,
      ]);
      expect(removals).toEqual([['a', 1, left ? 'REPLACED' : 'EXPLICIT']]);
    });

    test.each(writes)('%s during a refresh', async (_, write, left) => {
      const { load, calls } = manualLoader();
      const { cache, removals } = observed(plain, load);
      const other = await attachOn(place(), cache);
      cache.put('a', 0);
      const refresh = cache.refresh('a');
      await other.run(write);
      calls[0].resolve(1);
      await refresh;
      expect(cache.getIfPresent('a')).toBe(left);
      await until(() => removals.length === 2);
      const cause = left ? 'REPLACED' : 'EXPLICIT';
      expect(removals.sort()).toEqual([0, 1].map((value) => ['a', value, cause]));
    });

    test.each([
      ['first', [0, 1]],
      ['last', [1, 0]],
    ])('a get after an invalidation loads anew, and the old load ends %s', async (_, order) => {
      const { load, calls } = manualLoader();
      const { cache } = observed(plain, load);
      const other = await attachOn(place(), cache);
      const gets = [cache.get('a')];
      await other.call('invalidate', 'a');
      gets.push(other.call('get', 'a'));
      await until(() => calls.length === 2);
      for (const index of order) {
        calls[index].resolve(index);
        expect(await gets[index]).toBe(index);
      }
      expect(cache.getIfPresent('a')).toBe(1);
    });
  });

  test('ten callers share one load in a cache that stores nothing', async () => {
    const { load, calls } = manualLoader();
    const { cache, removals } = observed((builder) => builder.maximumSize(0), load);
    const other = await attachOn(place(), cache);
    const gets = range(5).map(() => outcomeOf(cache.get('a')));
    const otherGets = await startGets(other, 'a', 5);
    calls[0].resolve('value');
    const outcomes = [...(await Promise.all(gets)), ...(await otherGets())];
    expect(outcomes).toEqual(new Array(10).fill({ value: 'value' }));
    expect([calls.length, cache.size(), removals]).toEqual([1, 0, [['a', 'value', 'SIZE']]]);
    expect(cache.stats()).toMatchObject({ hitCount: 0, missCount: 10, loadSuccessCount: 1 });
  });

  test.each(['load', 'loadAll'])('overlapping getAlls load a key once with %s', async (name) => {
    const gate = new Gate();
    const asked = [];
    const load = async (key) => (asked.push(key), await gate.pass(), key.toUpperCase());
    const loadAll = (keys) => Promise.all(keys.map(async (key) => [key, await load(key)]));
    const { cache } = observed(plain, name === 'load' ? { load } : { load, loadAll });
    const other = await attachOn(place(), cache);
    const gets = [cache.getAll(['a', 'b']), other.call('getAll', ['b', 'c'])];
    await gate.reached(3);
    gate.open();
    const results = (await Promise.all(gets)).map((map) => [...map].flat().join(''));
    expect([results, asked]).toEqual([
      ['aAbB', 'bBcC'],
      ['a', 'b', 'c'],
    ]);
  });

  test('eviction never ends a load', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed((builder) => builder.maximumSize(1), load);
    const other = await attachOn(place(), cache);
    const gets = [cache.get('a'), other.call('get', 'b'), other.call('get', 'c')];
    await until(() => calls.length === 3);
    expect(cache.size()).toBe(0);
    for (const { key, resolve } of calls) resolve(key + key);
    expect(await Promise.all(gets)).toEqual(['aa', 'bb', 'cc']);
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([false, false, false]);
    expect(cache.size()).toBe(1);
  });

  test('when the first of three waiters aborts, the others get the value', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(plain, load);
    const other = await attachOn(place(), cache);
    const controller = new AbortController();
    const first = outcomeOf(cache.get('a', { signal: controller.signal }));
    const otherGets = await startGets(other, 'a', 2);
    controller.abort(new Error('gave up'));
    expect(await first).toEqual({ error: 'gave up' });
    expect(calls[0].signal.aborted).toBe(false);
    calls[0].resolve(1);
    expect(await otherGets()).toEqual([{ value: 1 }, { value: 1 }]);
    expect([calls.length, cache.getIfPresent('a')]).toEqual([1, 1]);
  });

  test('a loader that throws before returning a promise is tried again', async () => {
    let attempts = 0;
    const { cache } = observed(plain, () => {
      if (++attempts <= 2) throw new Error(`attempt ${attempts}`);
      return Promise.resolve('loaded');
    });
    const other = await attachOn(place(), cache);
    await expect(cache.get('a')).rejects.toThrow('attempt 1');
    await expect(other.call('get', 'a')).rejects.toThrow('attempt 2');
    expect(await other.call('get', 'a')).toBe('loaded');
    expect(cache.stats()).toMatchObject({ loadExceptionCount: 2, loadSuccessCount: 1 });
  });

  test('every waiter gets the error of a shared load, which is not cached', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(plain, load);
    const other = await attachOn(place(), cache);
    const get = cache.get('a');
    const otherGets = await startGets(other, 'a', 2);
    const error = new Error('down');
    calls[0].reject(error);
    await expect(get).rejects.toBe(error);
    expect(await otherGets()).toEqual([{ error: 'down' }, { error: 'down' }]);
    const again = cache.get('a');
    calls[1].resolve(1);
    expect(await again).toBe(1);
  });

  test('two caches load the same key apart', async () => {
    const [first, second] = [manualLoader(), manualLoader()];
    const { cache } = observed(plain, first.load);
    const secondCache = observed(plain, second.load).cache;
    const other = await attachOn(place(), secondCache);
    const gets = [cache.get('a'), other.call('get', 'a')];
    await missesReach(secondCache, 1);
    await until(() => second.calls.length === 1);
    first.calls[0].resolve(1);
    second.calls[0].resolve(2);
    expect(await Promise.all(gets)).toEqual([1, 2]);
  });

  test("get(key, load) runs on the caller's thread, and others wait for it", async () => {
    const { cache, ticker } = observed();
    const other = await attachOn(place(), cache);
    const gate = new Gate();
    const loading = other.run(({ state, threadId }, gate) => {
      return state.cache.get('a', () => gate.pass().then(() => threadId), { ttl: 10 });
    }, gate);
    await gate.reached();
    const waiting = cache.get('a', () => 'not called');
    gate.open();
    expect([await loading, await waiting]).toEqual([other.threadId, other.threadId]);
    ticker.advance(10);
    expect(cache.getIfPresent('a')).toBeUndefined();
  });

  test('each waiter gets a copy of its own', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(plain, load);
    const other = await attachOn(place(), cache);
    const gets = [cache.get('a'), cache.get('a'), other.call('get', 'a')];
    await missesReach(cache, 3);
    const original = { list: [1] };
    calls[0].resolve(original);
    const copies = await Promise.all(gets);
    expect(copies).toEqual([original, original, original]);
    expect(new Set([original, ...copies].map((value) => value.list)).size).toBe(4);
  });
});

test("a synchronous loader's throw reaches those who wait on other threads", async () => {
  const gate = new Gate();
  const { cache } = observed();
  const other = await attachOn(borrowThread(), cache);
  const loading = other.run(({ state, outcomeOf }, gate) => {
    const load = () => {
      gate.passSync();
      throw new Error('at once');
    };
    return outcomeOf(state.cache.get('a', load));
  }, gate);
  await gate.reached();
  const waiting = outcomeOf(cache.get('a', () => 'not called'));
  gate.open();
  expect([await loading, await waiting]).toEqual([{ error: 'at once' }, { error: 'at once' }]);
  expect(await cache.get('a', () => 'again')).toBe('again');
});

test('a key that its caller changes during the load is stored as it was asked for', async () => {
  const { load, calls } = manualLoader();
  const { cache } = observed(plain, load);
  const key = { id: 1 };
  const get = cache.get(key);
  key.id = 2;
  calls[0].resolve('one');
  await get;
  expect([...cache.asMap()]).toEqual([[{ id: 1 }, 'one']]);
});

test('a loader that puts its own key is beaten by that write', async () => {
  const { cache, removals } = observed(plain, (key) => (cache.put(key, 'put'), 'loaded'));
  expect([cache.getSync('a'), cache.getIfPresent('a')]).toEqual(['loaded', 'put']);
  expect(removals).toEqual([['a', 'loaded', 'REPLACED']]);
});

test.each([
  ['undefined', undefined, 'NO_VALUE'],
  ['a function', { method() {} }, 'INVALID_VALUE'],
])('a loader that gives %s fails its callers on every thread', async (_, value, code) => {
  const { cache } = observed(plain, async () => value);
  const other = await attachOn(borrowThread(), cache);
  expect(await outcomeOf(cache.get('a'))).toEqual({ error: code });
  expect(await outcomeOf(other.call('get', 'a'))).toEqual({ error: code });
  expect([cache.size(), cache.stats().loadExceptionCount]).toEqual([0, 2]);
});

test('getUnchecked and apply are get, and a miss with no loader is NO_LOADER', async () => {
  const { cache } = observed(plain, (key) => key * 2);
  expect([await cache.getUnchecked(1), await cache.apply(2)]).toEqual([2, 4]);
  expect(await cache.get(3, () => 'own')).toBe('own');
  const manual = observed().cache;
  for (const call of [() => manual.get(1), () => manual.getSync(1), () => manual.getAll([1])]) {
    expect(await outcomeOf(call)).toEqual({ error: 'NO_LOADER' });
  }
});
