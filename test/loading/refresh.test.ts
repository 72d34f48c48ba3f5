import { CacheBuilder, CacheLoader } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { CORE } from '../../dist/cache/internals.js';
import { manualLoader, nextTurn, observed, range } from '../cache/fixtures.js';
import { attachOn, borrowThread, closing, outcomeOf, PLACES, until } from '../support/threads.js';

const refreshing = (builder) => builder.refreshAfterWrite(100);

describe.each(PLACES)('with readers on %s', (_, place) => {
  test('50 readers of a due entry start one reload', async () => {
    const { load, calls } = manualLoader();
    const { cache, ticker, removals } = observed(refreshing, load);
    const other = await attachOn(place(), cache);
    cache.put('a', 'old');
    ticker.advance(101);
    const reads = [...range(25).map(() => other.call('get', 'a'))];
    reads.push(...range(25).map(() => cache.get('a')));
    expect(await Promise.all(reads)).toEqual(new Array(50).fill('old'));
    await until(() => calls.length > 0);
    calls[0].resolve('new');
    await until(() => removals.length > 0);
    expect([await other.call('get', 'a'), calls.length]).toEqual(['new', 1]);
    expect(removals).toEqual([['a', 'old', 'REPLACED']]);
  });

  test('failing reloads back off under 1,000 reads a second, and one later succeeds', async () => {
    let isDown = true;
    let attempts = 0;
    const { cache, ticker, errors } = observed(refreshing, async () => {
      attempts++;
      if (isDown) throw new Error('down');
      return 'new';
    });
    const other = await attachOn(place(), cache, ({ state }) => {
      state.errors = [];
      state.options = { onError: (error, key) => state.errors.push([key, error.message]) };
    });
    cache.put('a', 'old');
    ticker.advance(100);
    for (const turn of range(1000)) {
      ticker.advance(1);
      await nextTurn();
      expect(await (turn % 2 ? cache.get('a') : other.call('get', 'a'))).toBe('old');
    }
    expect(attempts).toBeGreaterThan(1);
    expect(attempts).toBeLessThan(8);
    const allErrors = async () => [...errors, ...(await other.run(({ state }) => state.errors))];
    await until(async () => (await allErrors()).length >= attempts);
    expect(await allErrors()).toEqual(new Array(attempts).fill(['a', 'down']));
    isDown = false;
    ticker.advance('1m');
    await until(async () => (await other.call('get', 'a')) === 'new');
  });

  test('a reload slower than the refresh time runs alone, and lands', async () => {
    const { load, calls } = manualLoader();
    const { cache, ticker } = observed(refreshing, load);
    const other = await attachOn(place(), cache);
    cache.put('a', 'old');
    for (let round = 0; round < 5; round++) {
      ticker.advance(150);
      expect([await cache.get('a'), await other.call('get', 'a')]).toEqual(['old', 'old']);
    }
    calls[0].resolve('new');
    await nextTurn();
    expect([await other.call('get', 'a'), calls.length]).toEqual(['new', 1]);
  });

  test('an entry expires on time during its reload, and a get then waits for that', async () => {
    const { load, calls } = manualLoader();
    const { cache, ticker, removals } = observed((b) => refreshing(b).expireAfterWrite(500), load);
    const other = await attachOn(place(), cache);
    cache.put('a', 'old');
    ticker.advance(499);
    expect(cache.getIfPresent('a')).toBe('old');
    ticker.advance(1);
    expect(await other.call('getIfPresent', 'a')).toBeUndefined();
    await other.run(({ state }) => void (state.get = state.cache.get('a')));
    calls[0].resolve('new');
    expect([await other.run(({ state }) => state.get), calls.length]).toEqual(['new', 1]);
    await until(() => removals.length > 0);
    expect([removals, cache.getIfPresent('a')]).toEqual([[['a', 'old', 'EXPIRED']], 'new']);
  });

  test('refresh joins the reload that is running', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const other = await attachOn(place(), cache);
    cache.put('a', 'old');
    const first = cache.refresh('a');
    await other.run(({ state }) => {
      state.seen = state.cache.refresh('a').then(() => state.cache.getIfPresent('a'));
    });
    calls[0].resolve('new');
    await first;
    expect([await other.run(({ state }) => state.seen), calls.length]).toEqual(['new', 1]);
  });

  test('staleIfError gives the expired value to every caller of a failed load', async () => {
    const { load, calls } = manualLoader();
    const { cache, ticker, errors } = observed(
      (b) => b.expireAfterWrite(10).staleIfError(90),
      load,
    );
    const other = await attachOn(place(), cache);
    cache.put('a', 'old');
    ticker.advance(99);
    const get = cache.get('a');
    await other.run(({ state }) => void (state.get = state.cache.get('a')));
    calls[0].reject(new Error('down'));
    expect([await get, await other.run(({ state }) => state.get)]).toEqual(['old', 'old']);
    expect(errors).toEqual([['a', 'down']]);
    ticker.advance(1);
    const late = outcomeOf(cache.get('a'));
    calls[1].reject(new Error('still down'));
    expect(await late).toEqual({ error: 'still down' });
  });
});

test('an entry is due only once it is older than the refresh time', () => {
  const { cache, ticker } = observed(refreshing, () => 'new');
  cache.put('a', 'old');
  ticker.advance(100);
  expect(cache.getSync('a')).toBe('old');
  ticker.advance(1);
  expect(cache.getSync('a')).toBe('new');
});

test.each([
  ['get', (cache) => cache.get('a')],
  ['getIfPresent', (cache) => cache.getIfPresent('a')],
  ['getAll', async (cache) => (await cache.getAll(['a'])).get('a')],
  ['getAllPresent', (cache) => cache.getAllPresent(['a']).get('a')],
  ['asMap().get', (cache) => cache.asMap().get('a')],
])('%s returns the result of a synchronous reload', async (_, read) => {
  const { cache, ticker } = observed(refreshing, { load: () => 0, reload: (_, old) => old + 1 });
  cache.put('a', 1);
  ticker.advance(101);
  expect(await read(cache)).toBe(2);
});

test('a failed refresh resolves, keeps the old value and goes to onError', async () => {
  const results = [() => Promise.reject(new Error('later')), () => undefined, () => JSON.parse('')];
  const { cache, errors } = observed(undefined, () => results.shift()());
  cache.put('a', 'old');
  for (let turn = 0; turn < 3; turn++) await cache.refresh('a');
  expect(cache.getIfPresent('a')).toBe('old');
  expect(errors.map(([, what]) => what)).toEqual(['later', 'NO_VALUE', expect.any(String)]);
});

test("a loader's functions are called as methods, and an absent key is refreshed by load", async () => {
  class Counting extends CacheLoader {
    #step = 10;
    load() {
      return this.#step;
    }
    reload(_, old, { signal }) {
      return signal.aborted ? -1 : old + this.#step;
    }
    loadAll(keys) {
      return keys.map((key) => [key, -this.#step]);
    }
  }
  const { cache } = observed(undefined, new Counting());
  await cache.refresh('a');
  await cache.refresh('a');
  expect([...(await cache.getAll(['a', 'b'])).values()]).toEqual([20, -10]);
});

test('a success ends the back-off', async () => {
  let isDown = true;
  let version = 0;
  const { cache, ticker } = observed(refreshing, () => (isDown ? undefined : ++version));
  cache.put('a', 0);
  for (let turn = 0; turn < 10; turn++) {
    ticker.advance('2m');
    cache.getSync('a');
  }
  isDown = false;
  expect(cache.getSync('a')).toBe(0);
  await cache.refresh('a');
  ticker.advance(101);
  expect(cache.getSync('a')).toBe(2);
});

test('a thread with no loader has its reloads run on the creator', async () => {
  const loader = { load: () => 'loaded', reload: (key, old) => `${key} after ${old}` };
  const { cache, ticker } = observed(refreshing, loader);
  const other = await attachOn(borrowThread(), cache);
  cache.put('a', 'old');
  ticker.advance(101);
  expect(await other.call('getIfPresent', 'a')).toBe('old');
  await until(() => cache.inspect('a').age === 0);
  expect(cache.getIfPresent('a')).toBe('a after old');
});

describe('eager refresh', () => {
  const eager = (builder) => builder.refreshAfterWrite(20, { eager: true });

  test('reloads what nobody reads, until it is invalidated', async () => {
    const loads = [];
    const cache = closing(eager(CacheBuilder.newBuilder()).build((key) => loads.push(key)));
    const countOf = (key) => loads.filter((loaded) => loaded === key).length;
    cache.putAll(Object.entries({ a: 0, b: 0 }));
    await until(() => countOf('a') >= 2);
    cache.invalidate('a');
    const [a, b] = [countOf('a'), countOf('b')];
    await until(() => countOf('b') >= b + 2);
    expect([countOf('a'), cache.asMap().has('a')]).toEqual([a, false]);
  });

  test('follows a fake ticker, and reloads once among threads that all have the loader', async () => {
    const { cache, ticker } = observed(eager, { load: () => 0, reload: (_, old) => old + 1 });
    await attachOn(borrowThread(), cache, ({ state }) => {
      state.options = { loader: { load: () => 0, reload: (_, old) => old + 1 } };
    });
    cache.putAll(range(50).map((key) => [key, 0]));
    for (const round of [1, 2, 3]) {
      ticker.advance(21);
      await until(() => cache.stats().loadCount >= 50 * round);
      expect([...cache.asMap().values()]).toEqual(new Array(50).fill(round));
    }
  });

  test('goes on between ticks until nothing is due', async () => {
    const everySecond = (builder) => builder.refreshAfterWrite('1h', { eager: true });
    const { cache, ticker } = observed(everySecond, () => 'reloaded');
    cache.putAll(range(30_000).map((key) => [key, 'old']));
    ticker.advance('2h');
    await until(() => cache.stats().loadCount > 0);
    cache[CORE]().membership.duties.stopTimers();
    await until(() => cache.stats().loadCount === 30_000);
    expect([...cache.asMap().values()]).not.toContain('old');
  });

  test('stops for an entry that has gone unused for expireAfterAccess', async () => {
    const { cache, ticker } = observed(
      (builder) => eager(builder).expireAfterAccess(50),
      () => 'reloaded',
    );
    cache.putAll(Object.entries({ unused: '', read: '', written: '' }));
    for (let round = 1; round <= 5; round++) {
      cache.getIfPresent('read');
      cache.put('written', '');
      ticker.advance(21);
      await until(() => ['read', 'written'].every((key) => cache.inspect(key).age === 0));
    }
    expect([...cache.asMap().keys()].sort()).toEqual(['read', 'written']);
  });

  test('goes on in another thread once the creator has closed', async () => {
    const { cache, ticker } = observed(eager, () => 'creator');
    const other = await attachOn(borrowThread(), cache, ({ state }) => {
      state.options = { loader: () => 'other' };
    });
    cache.put('a', 'old');
    await cache.close();
    ticker.advance(21);
    await until(async () => (await other.call('inspect', 'a')).age === 0);
    expect(await other.call('getIfPresent', 'a')).toBe('other');
  });
});
