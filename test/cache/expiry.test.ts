import { attach, CacheBuilder } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { attachOn, borrowThread, closing, outcomeOf, PLACES, until } from '../support/threads.js';
import { codeOf, nextTurn, observed, range } from './fixtures.js';

describe.each(PLACES)('with callers on %s', (_, place) => {
  test('an entry is gone at exactly its age, by one fake clock', async () => {
    const { cache, ticker } = observed((builder) => builder.expireAfterWrite('1m'));
    const other = await attachOn(place(), cache);
    await other.call('put', 'a', 1);
    ticker.advance(59_999);
    expect(await other.call('getIfPresent', 'a')).toBe(1);
    ticker.advance(1);
    expect(await other.call('getIfPresent', 'a')).toBeUndefined();
  });

  test("either caller's read puts off expireAfterAccess, but not expireAfterWrite", async () => {
    const { cache, ticker } = observed((b) => b.expireAfterAccess(10).expireAfterWrite(25));
    const other = await attachOn(place(), cache);
    cache.putAll(Object.entries({ read: 1, unread: 2 }));
    ticker.advance(9);
    await other.call('getIfPresent', 'read');
    ticker.advance(9);
    expect([...cache.getAllPresent(['read', 'unread']).keys()]).toEqual(['read']);
    ticker.advance(7);
    expect(await other.call('getIfPresent', 'read')).toBeUndefined();
  });

  test.each([
    [100, 10],
    [10, 100],
    [Infinity, 10],
    [10, Infinity],
  ])('a ttl of %d is replaced by one of %d', async (first, second) => {
    const { cache, ticker, removals } = observed((builder) => builder.expireAfterWrite(50));
    const other = await attachOn(place(), cache);
    cache.put('a', 1, { ttl: first });
    await other.call('put', 'a', 2, { ttl: second });
    ticker.advance(Math.min(second, 1e9) - 1);
    cache.cleanUp();
    expect(cache.getIfPresent('a')).toBe(2);
    ticker.advance(1);
    cache.cleanUp();
    expect(removals.some(([, , cause]) => cause === 'EXPIRED')).toBe(second !== Infinity);
  });

  test("a second caller's FakeTicker shows and moves the cache's time", async () => {
    const { cache, ticker } = observed();
    ticker.advance(5);
    const other = await attachOn(place(), cache, ({ state, FakeTicker }) => {
      state.options = { ticker: new FakeTicker() };
    });
    expect(await other.run(({ state }) => state.options.ticker.advance(10).read())).toBe(15);
    expect(ticker.read()).toBe(15);
  });
});

test.each(['30d', Number.MAX_SAFE_INTEGER, Infinity])(
  'with times of %s the entry stays, and no timer overflows',
  async (long) => {
    const warnings = [];
    const onWarning = (warning) => warnings.push(warning.message);
    process.on('warning', onWarning);
    onTestFinished(() => void process.off('warning', onWarning));
    const cache = closing(
      CacheBuilder.newBuilder()
        .expireAfterWrite(long)
        .expireAfterAccess(long)
        .refreshAfterWrite(long, { eager: true })
        .staleIfError(long)
        .cleanUpEvery(long)
        .loadTimeout(long)
        .recordStats()
        .build((key) => new Promise((resolve) => setTimeout(resolve, 10, key))),
    );
    cache.put('put', 'put', { ttl: long });
    await cache.get('loaded');
    cache.cleanUp();
    expect([...cache.getAllPresent(['put', 'loaded']).values()]).toEqual(['put', 'loaded']);
    expect([cache.stats().loadCount, warnings]).toEqual([1, []]);
  },
);

test('the real clock is the same on every thread', async () => {
  const cache = closing(CacheBuilder.newBuilder().expireAfterWrite('1h').build());
  const before = performance.now();
  const other = await attachOn(borrowThread(), cache);
  await other.call('put', 'there', 1);
  cache.put('here', 1);
  const ages = [(await other.call('inspect', 'here')).age, cache.inspect('there').age];
  const elapsed = performance.now() - before;
  for (const age of ages) expect(age >= 0 && age <= elapsed).toBe(true);
});

test('a ticker of your own may start anywhere, and must give a number', () => {
  let now = -1e12;
  const ticker = { read: () => now };
  const cache = CacheBuilder.newBuilder().ticker(ticker).expireAfterAccess(10).build();
  cache.put('a', 1);
  now += 9;
  expect(cache.getIfPresent('a')).toBe(1);
  now += 10;
  expect(cache.getIfPresent('a')).toBeUndefined();
  now = NaN;
  expect(codeOf(() => cache.put('a', 1))).toBe('INVALID_OPTION');
  expect(codeOf(() => attach(cache.handle(), { ticker: new FakeTicker() }))).toBe(
    'CONFIG_MISMATCH',
  );
});

test.each(['expireAfterWrite', 'expireAfterAccess'])(
  '%s(0) acts as maximumSize(0)',
  async (name) => {
    const { cache, removals } = observed((builder) => builder[name](0));
    expect([await cache.get('a', () => 1), cache.size()]).toEqual([1, 0]);
    expect(removals).toEqual([['a', 1, 'SIZE']]);
  },
);

test('expireAfter chooses at each write, unless there is a ttl', async () => {
  const { cache } = observed((builder) => builder.expireAfter((_, value) => value));
  cache.put('put', '1s');
  cache.put('ttl', 'not a duration', { ttl: 5 });
  await cache.get('loaded', () => 20);
  cache.asMap().merge('loaded', 10, (old, more) => old + more);
  expect(['put', 'ttl', 'loaded'].map((key) => cache.inspect(key).expiresIn)).toEqual([
    1000, 5, 30,
  ]);
  for (const bad of [-1, NaN, 'soon']) {
    if (bad !== -1) expect(codeOf(() => cache.put('put', bad))).toBe('INVALID_OPTION');
    expect(codeOf(() => cache.put('put', 1, { ttl: bad }))).toBe('INVALID_OPTION');
  }
  expect(cache.getIfPresent('put')).toBe('1s');
});

test('computeIfAbsent and putIfAbsent leave the write time of a present key alone', () => {
  const { cache, ticker } = observed((builder) => builder.expireAfterWrite(100));
  cache.put('a', 1);
  ticker.advance(60);
  expect([cache.asMap().computeIfAbsent('a', () => 2), cache.asMap().putIfAbsent('a', 3)]).toEqual([
    1, 1,
  ]);
  expect(cache.inspect('a')).toMatchObject({ age: 60, expiresIn: 40 });
});

test('cleanUp removes and reports all that has expired, and nothing else', () => {
  const { cache, ticker, removals } = observed();
  for (const key of range(3000)) cache.put(key, key, { ttl: key + 1 });
  ticker.advance(2000);
  cache.cleanUp();
  expect([cache.size(), cache.stats().evictionCount]).toEqual([1000, 2000]);
  expect(removals.sort(([a], [b]) => a - b)).toEqual(range(2000).map((k) => [k, k, 'EXPIRED']));
});

test('cleanUpEvery reports what expires in an idle cache, and goes on in another thread', async () => {
  const { cache, ticker, removals } = observed((builder) => builder.cleanUpEvery(5));
  const other = await attachOn(borrowThread(), cache, ({ state }) => {
    state.heard = [];
    state.options = { removalListener: ({ key }) => state.heard.push(key) };
  });
  cache.put('a', 1, { ttl: 10 });
  cache.put('b', 2, { ttl: 20 });
  ticker.advance(10);
  await until(() => removals.length > 0);
  await cache.close();
  ticker.advance(10);
  await other.run(({ state, until }) => until(() => state.heard.length > 0));
  expect([removals, await other.run(({ state }) => state.heard)]).toEqual([
    [['a', 1, 'EXPIRED']],
    ['b'],
  ]);
});

describe('staleIfError', () => {
  const fail = () => Promise.reject(new Error('down'));

  function withStaleEntry(configure = (builder) => builder) {
    const seen = observed((b) => configure(b).expireAfterWrite(10).staleIfError(100), fail);
    seen.cache.put('a', 'old');
    seen.ticker.advance(10);
    return seen;
  }

  test('keeps an entry out of sight, counted and unreported until its time is up', async () => {
    const { cache, ticker, removals } = withStaleEntry();
    cache.cleanUp();
    const map = cache.asMap();
    const looks = [cache.getIfPresent('a'), cache.inspect('a'), map.get('a'), map.replace('a', 1)];
    expect([looks, map.has('a'), [...map]]).toEqual([new Array(4).fill(undefined), false, []]);
    expect([cache.size(), removals, await cache.get('a')]).toEqual([1, [], 'old']);
    expect(cache.getSync('a', () => JSON.parse(''))).toBe('old');
    ticker.advance(100);
    cache.cleanUp();
    expect(removals).toEqual([['a', 'old', 'EXPIRED']]);
  });

  test('does not bring back an entry that is invalidated, even during the load', async () => {
    const { cache } = withStaleEntry();
    const get = outcomeOf(cache.get('a', () => nextTurn().then(fail)));
    cache.invalidate('a');
    expect(await get).toEqual({ error: 'down' });
  });

  test('gives way to a live entry', async () => {
    const { cache, removals } = withStaleEntry((builder) => builder.maximumSize(1));
    cache.put('b', 'live');
    expect(removals).toEqual([['a', 'old', 'EXPIRED']]);
    expect(await outcomeOf(cache.get('a'))).toEqual({ error: 'down' });
  });
});
