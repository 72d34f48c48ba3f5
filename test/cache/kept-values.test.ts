import { gunzipSync, gzipSync } from 'node:zlib';
import { memoize, memoizeSync } from 'threadcache';
import { describe, expect, test, vi } from 'vitest';
import { attachOn, borrowThread } from '../support/threads.js';
import { codeOf, nextTurn, observed, range } from './fixtures.js';

const frozen = (builder) => builder.frozenValues();

/** What `work` leaves behind, on the heap or in buffers. */
function mibKeptBy(work, kind = 'heapUsed') {
  const used = () => (gc(), gc(), process.memoryUsage()[kind] / 2 ** 20);
  const before = used();
  work();
  return used() - before;
}

describe("a thread's heap", () => {
  test('holds frozen values by their decoded size, whatever the codec', () => {
    const codec = { encode: (text) => gzipSync(text), decode: (b) => gunzipSync(b).toString() };
    const { cache } = observed((b) => frozen(b).codec(codec));
    const page = 'x'.repeat(2 ** 19);
    const read = (key) => (cache.put(key, page), cache.getIfPresent(key).length);
    expect(mibKeptBy(() => range(160).forEach(read))).toBeLessThan(64);
  });

  test.each([
    ['string', (b) => b],
    ['frozen value', frozen],
  ])('does not hold the text that the key of a %s was cut from', (_, configure) => {
    const { cache } = observed(configure);
    const length = memoizeSync(cache, (text) => text.length, { name: 'length' });
    const serve = (id) => {
      const key = Buffer.alloc(200_000, `${id};`).toString().slice(0, 24);
      cache.put(key, 'ok');
      range(4).forEach(() => [cache.getIfPresent(key), length(key)]);
    };
    expect(mibKeptBy(() => range(100).forEach(serve))).toBeLessThan(5);
  });

  test('does not hold the bytes of a huge value that was read', () => {
    const { cache } = observed();
    cache.put('huge', Buffer.alloc(2 ** 24));
    expect(mibKeptBy(() => cache.getIfPresent('huge').length, 'external')).toBeLessThan(8);
    expect(mibKeptBy(() => cache.asMap().has('huge'), 'external')).toBeLessThan(8);
  });

  test.each([
    ['cleanUp', (cache) => (cache.invalidate('a'), cache.cleanUp())],
    ['invalidateAll', (cache) => cache.invalidateAll()],
    ['no further call', (cache) => cache.invalidate('a')],
  ])('lets go of a removed value after %s', async (what, remove) => {
    const { cache } = observed(frozen);
    cache.put('a', ['value']);
    const copy = new WeakRef(cache.getIfPresent('a'));
    remove(cache);
    const expectGone = async () => {
      await nextTurn();
      gc();
      expect(copy.deref() === undefined).toBe(true);
    };
    if (what === 'no further call')
      await vi.waitFor(expectGone, { timeout: 20_000, interval: 400 });
    else await expectGone();
  });
});

test('long keys that differ only at their ends keep their own values', () => {
  const { cache } = observed(frozen);
  const texts = range(3).map((i) => 'p'.repeat(20_000) + i);
  const keys = [...texts, ...texts.map((text) => [text]), 2n ** 64n, 2n ** 65n];
  keys.forEach((key, i) => cache.put(key, [i]));
  const values = [...cache.getAllPresent(keys).values()];
  expect(values.flat()).toEqual(range(keys.length));
  keys.forEach((key, i) => expect(cache.getIfPresent(key)).toBe(values[i]));
});

test('short keys with lifetimes find their own values as slots change hands', () => {
  const { cache, ticker } = observed((b) => frozen(b).expireAfterWrite(10));
  const ids = range(3000);
  const readAll = (prefix) => ids.map((id) => cache.getIfPresent(`${prefix}${id}`)?.[0]);
  for (const [prefix, other] of ['ab', 'ba', 'ab']) {
    for (const id of ids) cache.put(`${prefix}${id}`, [prefix + id]);
    range(3).forEach(() => expect(readAll(prefix)).toEqual(ids.map((id) => prefix + id)));
    expect(readAll(other).filter(Boolean)).toEqual([]);
    ticker.advance(10);
    cache.cleanUp();
  }
});

describe.each([
  ['plain', (b) => b],
  ['frozen', frozen],
])('the kept results of memoized calls, in a %s cache', (_, configure) => {
  const often = (call) => [...new Set(range(5).map(() => call()))];
  function counting(more = (b) => b, make = memoizeSync) {
    const observation = observed((b) => more(configure(b)));
    let calls = 0;
    const named = (name) => make(observation.cache, () => ++calls, { name });
    return { ...observation, fn: named('fn'), other: named('other') };
  }

  test('belong to one name and one list of arguments', () => {
    const { fn, other, cache } = counting();
    const parts = [0, 1, -2, -4, 1.5, NaN, '', '1', true, false, null, undefined, 1n, [1]];
    const lists = [[], ...parts.flatMap((a) => [[a], ...parts.map((b) => [a, b])])];
    const results = lists.flatMap((args) => [fn, other].map((f) => often(() => f(...args))));
    expect(results).toEqual(results.map((_, i) => [i + 1]));
    expect([cache.stats().hitCount, cache.stats().missCount]).toEqual([
      4 * results.length,
      results.length,
    ]);
    expect(fn(-0)).toBe(fn(0));
  });

  test("follow another thread's writes, deadlines, and close", async () => {
    const { fn, cache, ticker } = counting((b) => b.expireAfterWrite(10));
    expect(often(() => fn(1, 'a'))).toEqual([1]);
    await (await attachOn(borrowThread(), cache)).call('put', ['fn', 1, 'a'], null);
    expect(often(() => fn(1, 'a'))).toEqual([null]);
    ticker.advance(10);
    expect(often(() => fn(1, 'a'))).toEqual([2]);
    fn.invalidate(1, 'a');
    expect(often(() => fn(1, 'a'))).toEqual([3]);
    await cache.close();
    expect(codeOf(() => fn(1, 'a'))).toBe('CLOSED');
  });

  test('count as access', async () => {
    const { fn, ticker } = counting((b) => b.expireAfterAccess(10), memoize);
    const results = [];
    for (const ms of [0, 9, 9, 9, 9, 9, 10]) results.push((ticker.advance(ms), await fn(1)));
    expect(results).toEqual([1, 1, 1, 1, 1, 1, 2]);
  });

  test('are not confused by a key that its caller changes', async () => {
    const { fn, cache } = counting();
    const key = ['fn', 1];
    const loading = cache.get(key, async () => 'of 1');
    key[1] = 2;
    await loading;
    expect([often(() => fn(2)), often(() => fn(1))]).toEqual([[1], ['of 1']]);
  });

  test('hide no call from a spy', () => {
    const { fn, cache } = counting();
    often(() => fn(1));
    const spy = vi.spyOn(cache, 'getSync');
    fn(1);
    expect(spy).toHaveBeenCalledOnce();
  });
});
