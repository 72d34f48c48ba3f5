import { CacheBuilder, memoize } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { describe, expect, test } from 'vitest';
import { manualLoader, nextTurn, observed } from '../cache/fixtures.js';
import {
  attachOn,
  borrowThread,
  buildPooled,
  closing,
  Gate,
  outcomeOf,
  PLACES,
  startThread,
  until,
} from '../support/threads.js';

/** A cache whose key 'a' has expired, and is stale. */
function withStale(timeout, configure = (builder) => builder, loader = undefined) {
  const { load, calls } = manualLoader();
  const seen = observed(
    (builder) => configure(builder.expireAfterWrite('1m').staleIfError('1h', { timeout })),
    loader ?? load,
  );
  seen.cache.put('a', 'stale');
  seen.ticker.advance('2m');
  return { ...seen, calls };
}

describe.each(PLACES)('on %s', (_, place) => {
  test('callers get the stale value after the timeout, and the load goes on', async () => {
    const { cache, calls } = withStale(30);
    const other = await attachOn(place(), cache);
    const startMs = performance.now();
    expect(await Promise.all([cache.get('a'), other.call('get', 'a')])).toEqual(['stale', 'stale']);
    expect(performance.now() - startMs).toBeGreaterThan(25);
    expect([calls.length, calls[0].signal.aborted]).toEqual([1, false]);
    calls[0].resolve('fresh');
    await nextTurn();
    expect(await other.call('get', 'a')).toBe('fresh');
  });

  test('the timeout counts from the start of the load, so a late caller does not wait', async () => {
    const { cache } = withStale(30);
    const other = await attachOn(place(), cache);
    await cache.get('a');
    const first = await other.run(({ state, sleep }) =>
      Promise.race([state.cache.get('a'), sleep(0, 'the timer')]),
    );
    expect(first).toBe('stale');
  });

  test('after a failure, loads back off and callers get the stale value at once', async () => {
    const { cache, ticker, calls, errors } = withStale('1h');
    const other = await attachOn(place(), cache);
    for (const backOffMs of [100, 200, 400]) {
      const failing = cache.get('a');
      calls.pop().reject(new Error('down'));
      expect(await failing).toBe('stale');
      ticker.advance(backOffMs);
      expect([await other.call('get', 'a'), cache.getSync('a')]).toEqual(['stale', 'stale']);
      expect([...(await cache.getAll(['a'])).values(), calls.length]).toEqual(['stale', 0]);
      ticker.advance(1);
    }
    expect(errors).toEqual(Array(3).fill(['a', 'down']));
    const loading = cache.get('a');
    calls[0].resolve('fresh');
    expect(await loading).toBe('fresh');
  });
});

test('a load that ends in time gives its own value', async () => {
  const { cache } = withStale('1h', undefined, async () => 'fresh');
  expect(await cache.get('a')).toBe('fresh');
});

test('a caller with no stale value waits, and its failures do not back off', async () => {
  const { cache, calls } = withStale(1);
  const absent = outcomeOf(cache.get('absent'));
  await cache.get('a');
  calls[0].reject(new Error('down'));
  expect(await absent).toEqual({ error: 'down' });
  const again = cache.get('absent');
  calls[2].resolve('fresh');
  expect(await again).toBe('fresh');
});

test('a value that is invalidated during the wait is not served', async () => {
  const { cache, ticker, calls } = withStale(1);
  cache.put('b', 'stale');
  ticker.advance('2m');
  const loading = cache.get('a');
  cache.invalidate('a');
  await cache.get('b');
  calls[0].resolve('fresh');
  expect(await loading).toBe('fresh');
});

test('a failure after every caller has left goes to onError, once', async () => {
  const { cache, calls, errors } = withStale(0);
  expect(await Promise.all([cache.get('a'), cache.get('a')])).toEqual(['stale', 'stale']);
  calls[0].reject(new Error('down'));
  await until(() => errors.length > 0);
  expect(errors).toEqual([['a', 'down']]);
});

test('getAll mixes stale values with loaded ones', async () => {
  const load = (key) => (key === 'a' ? new Promise(() => {}) : 'fresh');
  const { cache } = withStale(1, undefined, load);
  expect([...(await cache.getAll(['a', 'b'])).values()]).toEqual(['stale', 'fresh']);
});

test('getSync stops waiting for another thread', async () => {
  const { cache, calls } = withStale(20);
  const other = await attachOn(borrowThread(), cache);
  expect(await other.call('getSync', 'a')).toBe('stale');
  await until(() => calls.length === 1);
});

test('getSync takes the stale value of a load that needs its own event loop', async () => {
  const { cache, calls } = withStale('1h');
  expect([cache.getSync('a'), calls.length]).toEqual(['stale', 1]);
  expect(await outcomeOf(() => cache.getSync('absent'))).toEqual({ error: 'WOULD_BLOCK' });
  calls[0].resolve('fresh');
  await until(() => cache.getIfPresent('a') === 'fresh');
});

test('when the loading thread dies, the load is taken over though its caller has left', async () => {
  const { cache, calls } = withStale(1);
  const [victim, gate] = [await attachOn(startThread(), cache), new Gate()];
  void victim.run(({ state }, gate) => state.cache.getSync('a', () => gate.passSync()), gate);
  await gate.reached();
  expect(await cache.get('a')).toBe('stale');
  await victim.terminate();
  await until(() => calls.length === 1);
  calls[0].resolve('fresh');
  await until(() => cache.getIfPresent('a') === 'fresh');
});

test('a load on the pool goes on, though its thread is blocked', async () => {
  const gate = new Gate();
  const cache = buildPooled(
    ({ CacheBuilder, name, url }, gate) =>
      CacheBuilder.newBuilder()
        .shared(name)
        .loaderPool(url, { threads: 1 })
        .staleIfError('1h', { timeout: 1 })
        .build(() => (gate.passSync(), 'fresh')),
    gate,
  );
  closing(cache).put('a', 'stale', { ttl: 0 });
  expect(await cache.get('a')).toBe('stale');
  await gate.reached();
  gate.open();
  await until(() => cache.getIfPresent('a') === 'fresh');
});

test('a memoized function with a spec gives its last result', async () => {
  const ticker = new FakeTicker();
  const builder = CacheBuilder.from('expireAfterWrite=1m,staleIfError=1h,staleIfErrorTimeout=1ms');
  const results = ['first', new Promise(() => {})];
  const price = memoize(builder.ticker(ticker), () => results.shift());
  closing(price.cache);
  await price();
  ticker.advance('2m');
  expect([await price(), results.length]).toEqual(['first', 0]);
});

test('a back-off ends with the stale value, and is not as long as a refresh interval', async () => {
  const { cache, ticker, calls } = withStale('1h', (builder) => builder.refreshAfterWrite('30m'));
  const fail = () => {
    const outcome = outcomeOf(cache.get('a'));
    calls.pop().reject(new Error('down'));
    return outcome;
  };
  expect(await fail()).toEqual({ value: 'stale' });
  ticker.advance(101);
  expect(await fail()).toEqual({ value: 'stale' });
  cache.invalidate('a');
  expect(await fail()).toEqual({ error: 'down' });
});

test('without the timeout, every get tries the loader', async () => {
  const { cache } = withStale(undefined, undefined, () => Promise.reject(new Error('down')));
  expect([await cache.get('a'), await cache.get('a')]).toEqual(['stale', 'stale']);
  expect(cache.stats().loadExceptionCount).toBe(2);
});
