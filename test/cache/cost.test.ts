import { CacheBuilder, memoizeSync } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { expect, test, vi } from 'vitest';
import { attachOn, buildPooled, Gate, PLACES } from '../support/threads.js';
import { observed, range } from './fixtures.js';

const isSlow = (key) => String(key).startsWith('slow');
const slowKeys = range(20).map((i) => `slow ${i}`);
const costed = (builder) => builder.evictionPolicy('cost').maximumSize(100);

/** A cache whose loader takes a second for a slow key, and a millisecond for any other. */
function timed(configure = costed) {
  const load = (key) => (made.ticker.advance(isSlow(key) ? 1000 : 1), String(key));
  const made = observed(configure, load);
  return made;
}

test.each([
  ['getSync', (cache, key) => cache.getSync(key)],
  ['get', (cache, key) => cache.get(key)],
  ['getAll', (cache, key) => cache.getAll([key])],
  ['refresh', (cache, key) => (cache.put(key, 'old'), cache.refresh(key))],
])('it keeps what was slow to load by %s', async (_, load) => {
  const { cache } = timed();
  for (const key of slowKeys) await load(cache, key);
  for (const key of range(1000)) await load(cache, key);
  expect(cache.getAllPresent(slowKeys).size).toBe(20);
});

test.each(PLACES)('it keeps what was slow to load for %s', async (_, place) => {
  const { cache } = timed();
  const other = await attachOn(place(), cache);
  for (const key of slowKeys) await other.call('get', key);
  for (const key of range(1000)) cache.getSync(key);
  expect(cache.getAllPresent(slowKeys).size).toBe(20);
});

test('it keeps what was slow on the pool, and counts no time in its queue', async () => {
  const gate = new Gate();
  const cache = buildPooled(({ CacheBuilder, FakeTicker, name, url }, gate) => {
    const ticker = new FakeTicker();
    return CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .ticker(ticker)
      .maximumSize(2)
      .evictionPolicy('cost')
      .build((key) => {
        if (key === 'first') gate.passSync();
        ticker.advance(key === 'queued' ? 1 : 100);
        return key;
      });
  }, gate);
  const first = cache.get('first');
  await gate.reached();
  const queued = cache.get('queued');
  gate.open();
  await Promise.all([first, queued]);
  await cache.get('last');
  expect([...cache.asMap().keys()].sort()).toEqual(['first', 'last']);
});

test('it keeps what was slow for a memoized function, built from a spec', () => {
  const ticker = new FakeTicker();
  const builder = CacheBuilder.from('maximumSize=10,evictionPolicy=cost').ticker(ticker);
  const work = vi.fn((ms, _id) => (ticker.advance(ms), ms));
  const memoized = memoizeSync(builder, work);
  memoized(1000, 0);
  for (const id of range(100)) memoized(1, id);
  memoized(1000, 0);
  expect(work).toHaveBeenCalledTimes(101);
});

test('it lets a slow entry go once it has been idle for long enough', () => {
  const { cache, ticker } = timed();
  cache.getSync('idle', () => (ticker.advance(5), 1));
  for (const key of range(2000)) cache.getSync(key);
  expect(cache.asMap().has('idle')).toBe(false);
});

test('of equally slow entries, it evicts the one that takes most room', () => {
  const { cache, removals } = timed((builder) =>
    builder
      .evictionPolicy('cost')
      .maximumWeight(100)
      .weigher((key) => (key === 'large' ? 50 : 1)),
  );
  for (const key of [...range(40), 'large', ...range(11).map((i) => 40 + i)]) cache.getSync(key);
  expect(removals.map(([key]) => key)).toEqual(['large']);
});

test('it counts an entry from put as an average one', () => {
  const { cache, removals } = timed((builder) => builder.evictionPolicy('cost').maximumSize(3));
  cache.getSync('slow');
  cache.put('put', 'value');
  for (const key of ['quick', 'slow 2', 'slow 3']) cache.getSync(key);
  expect(removals.map(([key]) => key)).toEqual(['quick', 'put']);
});
