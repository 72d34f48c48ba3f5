import {
  AbstractCache,
  attach,
  CacheBuilder,
  invalidateTags,
  memoize,
  memoizeSync,
  SimpleForwardingCache,
  SimpleForwardingLoadingCache,
} from 'threadcache';
import { describe, expect, test } from 'vitest';
import { attachOn, borrowThread, closing, Gate, PLACES, buildPooled } from '../support/threads.js';
import { codeOf, manualLoader, nextTurn, observed, range } from './fixtures.js';

const plain = (builder) => builder;
const byAuthors = (builder) => builder.tags((_, page) => page.authors);
const keysOf = (cache) => [...cache.asMap().keys()].sort();
const tagsUpTo = (count, prefix = 't') => range(count).map((i) => prefix + i);

describe('entries', () => {
  test('those with one of the tags leave as EXPLICIT, and the others stay', () => {
    const { cache, removals } = observed();
    cache.put('a', 1, { tags: ['x'] });
    cache.put('b', 2, { tags: ['x', 'y', 'x'] });
    cache.put('c', 3, { tags: new Set(['y', 'z']) });
    cache.put('d', 4, { tags: ['w'] });
    cache.put('x', 5);
    expect(invalidateTags(cache, ['x', 'z', 'unused'])).toBeUndefined();
    expect(keysOf(cache)).toEqual(['d', 'x']);
    expect(removals.sort()).toEqual([
      ['a', 1, 'EXPLICIT'],
      ['b', 2, 'EXPLICIT'],
      ['c', 3, 'EXPLICIT'],
    ]);
    cache.put('a', 6, { tags: ['x'] });
    expect(cache.getIfPresent('a')).toBe(6);
  });

  test('a tag is any string', () => {
    const { cache } = observed((builder) => builder.maximumBytes('4MB'));
    const long = 'x'.repeat(100_000);
    const tags = ['', '\0', '\0\0', 'é', 'e\u0301', '\ud800', '\ufffd', '名', '__proto__', long];
    tags.push(`${long}y`, 'a\0', 'a', '\u0061\u0100');
    tags.forEach((tag, i) => cache.put(i, i, { tags: [tag] }));
    tags.forEach((tag, i) => {
      invalidateTags(cache, [tag]);
      expect([cache.getIfPresent(i), cache.size()]).toEqual([undefined, tags.length - i - 1]);
    });
  });

  const writes = {
    put: (cache, value, options) => cache.put('k', value, options),
    get: (cache, value, options) => cache.get('k', async () => value, options),
    getSync: (cache, value, options) => cache.getSync('k', () => value, options),
    set: (cache, value, options) => cache.asMap().set('k', value, options),
    putIfAbsent: (cache, value, options) => cache.asMap().putIfAbsent('k', value, options),
    compute: (cache, value, options) => cache.asMap().compute('k', () => value, options),
    computeIfAbsent: (cache, value, options) =>
      cache.asMap().computeIfAbsent('k', () => value, options),
    merge: (cache, value, options) => cache.asMap().merge('k', value, () => value, options),
  };

  test.each(Object.keys(writes))("%s's own tags replace the builder's", async (name) => {
    const { cache } = observed(byAuthors);
    await writes[name](cache, { authors: ['ann'] }, { tags: ['own'] });
    invalidateTags(cache, ['ann']);
    expect(cache.size()).toBe(1);
    invalidateTags(cache, ['own']);
    expect(cache.size()).toBe(0);
    await writes[name](cache, { authors: ['ann'] });
    invalidateTags(cache, ['ann']);
    expect(cache.size()).toBe(0);
  });

  test('putAll, loadAll and its extra keys get tags from the builder', async () => {
    const page = { authors: ['ann'] };
    const loadAll = (keys) => [...keys, 'extra'].map((key) => [key, page]);
    const { cache } = observed(byAuthors, { load: () => page, loadAll });
    cache.putAll([['a', page]]);
    await cache.getAll(['b', 'c']);
    expect(cache.size()).toBe(4);
    invalidateTags(cache, ['ann']);
    expect(cache.size()).toBe(0);
  });

  test('a put drops the old tags, and an atomic update or a reload keeps them', async () => {
    const { cache } = observed(plain, () => 7);
    const map = cache.asMap();
    for (const key of 'abcdefg') cache.put(key, 1, { tags: ['old'] });
    cache.put('a', 2);
    map.compute('b', () => 2, { tags: [] });
    map.compute('c', () => 2, { tags: ['new'] });
    map.merge('d', 1, (a, b) => a + b, { ttl: '1m' });
    map.replace('e', 2);
    map.computeIfPresent('f', () => 2);
    await cache.refresh('g');
    expect(cache.getIfPresent('g')).toBe(7);
    invalidateTags(cache, ['old']);
    expect(keysOf(cache)).toEqual(['a', 'b', 'c']);
  });

  test('a reload keeps the tags of an entry that is evicted while it runs', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed((builder) => builder.maximumSize(1).evictionPolicy('lru'), load);
    cache.put('a', 1, { tags: ['x'] });
    const refresh = cache.refresh('a');
    cache.put('b', 1);
    calls[0].resolve(2);
    await refresh;
    expect(cache.getIfPresent('a')).toBe(2);
    invalidateTags(cache, ['x']);
    expect(cache.getIfPresent('a')).toBeUndefined();
  });

  test('no stale value outlives its tag', async () => {
    const fail = () => Promise.reject(new Error('down'));
    const { cache, ticker } = observed((b) => b.expireAfterWrite('1s').staleIfError('1h'), fail);
    cache.put('a', 1, { tags: ['x'] });
    ticker.advance('2s');
    expect(await cache.get('a')).toBe(1);
    invalidateTags(cache, ['x']);
    await expect(cache.get('a')).rejects.toThrow('down');
  });

  test('a listener may write the tag again as it hears of the removal', () => {
    const cache = closing(
      CacheBuilder.newBuilder()
        .removalListener(({ key, cause }) => {
          if (cause === 'EXPLICIT') cache.put(key, 'new', { tags: ['x'] });
        })
        .build(),
    );
    for (const key of range(2000)) cache.put(key, 'old', { tags: ['x'] });
    invalidateTags(cache, ['x']);
    expect([...cache.asMap().values()]).toEqual(range(2000).map(() => 'new'));
  });

  test('tags count toward maximumBytes, and any number of them leaves memory bounded', () => {
    const { cache } = observed((builder) => builder.maximumBytes('1MiB'));
    cache.put('a', 1);
    cache.put('b', 1, { tags: ['x'.repeat(1000)] });
    expect(cache.inspect('b').bytes).toBeGreaterThan(cache.inspect('a').bytes + 1000);
    for (let i = 0; i < 4000; i++) {
      cache.put(i, 'v'.repeat(i % 700), { tags: tagsUpTo(i % 97 ? i % 9 : 256, `${i}:`) });
      invalidateTags(cache, tagsUpTo(10, `other ${i}:`));
    }
    const { used, allocated } = cache.memoryUsage();
    expect(used).toBeLessThanOrEqual(2 ** 20);
    expect(used).toBeGreaterThan(2 ** 19);
    expect(allocated).toBeLessThanOrEqual(2.5 * 2 ** 20);
  });

  test('a listener that loads the key again hears of it once, and its value stays', async () => {
    const reloads = [];
    const cache = CacheBuilder.newBuilder()
      .tags(() => ['x'])
      .removalListener(({ key }) => void reloads.push(cache.get(key)))
      .build(async () => 'new');
    cache.put('a', 'old');
    invalidateTags(cache, ['x']);
    await reloads[0];
    expect([reloads.length, cache.getIfPresent('a')]).toEqual([1, 'new']);
  });

  test("a forwarding cache passes on a call's tags, even with no function", async () => {
    const cache = new SimpleForwardingLoadingCache(observed(plain, () => 1).cache);
    await cache.get('a', undefined, { tags: ['x'] });
    cache.getSync('b', undefined, { tags: ['x'] });
    cache.getSync('c');
    invalidateTags(cache, ['x']);
    expect(keysOf(cache)).toEqual(['c']);
  });

  test('one call takes any number of tags', () => {
    const { cache } = observed();
    for (const i of range(30)) cache.put(i, i, { tags: [`t${i * 1000}`] });
    invalidateTags(cache, tagsUpTo(25_000));
    expect(keysOf(cache)).toEqual([25, 26, 27, 28, 29]);
  });
});

describe.each(PLACES)('a load in flight, on %s', (_, place) => {
  const invalidate = ({ state, invalidateTags }, tags) => invalidateTags(state.cache, tags);
  const startGet = ({ state }, key) => void (state.get = state.cache.get(key));
  const endGet = ({ state }) => state.get;

  async function setUp() {
    const { load, calls } = manualLoader();
    const observing = observed(byAuthors, load);
    const other = await attachOn(place(), observing.cache, ({ state }) => {
      state.options = { tags: (_, page) => page.authors };
    });
    return { ...observing, calls, other };
  }

  test('is not stored if its result has the tag, and a later caller loads again', async () => {
    const { cache, calls, other, removals } = await setUp();
    const early = cache.get('a');
    await other.run(invalidate, ['ann']);
    await other.run(startGet, 'a');
    const late = cache.getAll(['a']);
    expect(calls).toHaveLength(1);
    calls[0].resolve({ authors: ['bob', 'ann'], text: 'old' });
    expect((await early).text).toBe('old');
    await expect.poll(() => calls.length).toBe(2);
    expect(cache.getIfPresent('a')).toBeUndefined();
    calls[1].resolve({ authors: ['ann'], text: 'new' });
    expect((await other.run(endGet)).text).toBe('new');
    expect((await late).get('a').text).toBe('new');
    expect(cache.getIfPresent('a').text).toBe('new');
    expect(removals.map(([, page, cause]) => [page.text, cause])).toEqual([['old', 'EXPLICIT']]);
  });

  test('gives its result to a caller that joined before the invalidation', async () => {
    const { cache, calls, other } = await setUp();
    const first = cache.get('a');
    await other.run(startGet, 'a');
    invalidateTags(cache, ['ann']);
    calls[0].resolve({ authors: ['ann'] });
    expect([await first, await other.run(endGet)]).toEqual(
      range(2).map(() => ({ authors: ['ann'] })),
    );
    expect([calls.length, cache.size()]).toEqual([1, 0]);
  });

  test.each([
    [10_000, 1],
    [10_001, 0],
  ])('that outlasts %i other tags leaves %i entry', async (count, size) => {
    const { cache, calls, other } = await setUp();
    invalidateTags(cache, [...tagsUpTo(5000), 'ann']);
    const get = cache.get('a');
    await other.run(invalidate, tagsUpTo(count));
    calls[0].resolve({ authors: ['ann'] });
    await get;
    expect(cache.size()).toBe(size);
  });

  test('is shared as usual if its result lacks the tag', async () => {
    const { cache, calls, other } = await setUp();
    const first = cache.get('a');
    invalidateTags(cache, ['ann']);
    await other.run(startGet, 'a');
    calls[0].resolve({ authors: ['bob'] });
    expect(await other.run(endGet)).toEqual(await first);
    expect([calls.length, cache.size()]).toEqual([1, 1]);
  });
});

describe('other kinds of load', () => {
  test('a blocked caller loads again', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed();
    const other = await attachOn(borrowThread(), cache);
    const first = cache.get('a', load, { tags: ['x'] });
    invalidateTags(cache, ['x']);
    const second = other.run(({ state }) => state.cache.getSync('a', () => 'new'));
    await expect.poll(() => cache.stats().missCount).toBe(2);
    calls[0].resolve('old');
    expect([await first, await second]).toEqual(['old', 'new']);
  });

  test("a reload that keeps its entry's tags is beaten, and a later refresh runs again", async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(plain, load);
    cache.put('a', 'first', { tags: ['x'] });
    const early = cache.refresh('a');
    invalidateTags(cache, ['x']);
    const late = cache.refresh('a');
    calls[0].resolve('old');
    await early;
    await nextTurn();
    expect(cache.getIfPresent('a')).toBeUndefined();
    calls[1].resolve('new');
    await late;
    expect(cache.getIfPresent('a')).toBe('new');
  });

  test('of a loadAll, only the results with the tag are dropped, extra ones too', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(byAuthors, { load, loadAll: load });
    const all = cache.getAll(['a', 'b']);
    invalidateTags(cache, ['ann']);
    const authors = { a: 'ann', b: 'bob', c: 'ann', d: 'bob' };
    calls[0].resolve(Object.entries(authors).map(([key, name]) => [key, { authors: [name] }]));
    expect((await all).size).toBe(2);
    expect(keysOf(cache)).toEqual(['b', 'd']);
  });

  test("an extra result of loadAll keeps its entry's tags", async () => {
    const loadAll = () => Object.entries({ a: 'new', extra: 'new' });
    const { cache } = observed(plain, { load: String, loadAll });
    cache.put('extra', 'old', { tags: ['x'] });
    await cache.getAll(['a']);
    expect(cache.getIfPresent('extra')).toBe('new');
    invalidateTags(cache, ['x']);
    expect(keysOf(cache)).toEqual(['a']);
  });

  test('a load that waits for its batch is beaten too', async () => {
    const loadAll = (keys) => keys.map((key) => [key, { authors: [key] }]);
    const { cache } = observed((b) => byAuthors(b).batchLoads(), { load: String, loadAll });
    const gets = [cache.get('ann'), cache.get('bob')];
    invalidateTags(cache, ['ann']);
    await Promise.all(gets);
    expect(keysOf(cache)).toEqual(['bob']);
  });

  test("the pool applies the builder's tags and a call's own, and its loads are beaten", async () => {
    const gate = new Gate();
    const cache = buildPooled(
      ({ CacheBuilder, name, url }, gate) =>
        CacheBuilder.newBuilder()
          .shared(name)
          .loaderPool(url, { threads: 1 })
          .tags((key) => [`of ${key}`])
          .build(async (key) => (key === 'slow' ? gate.pass() : 0)),
      gate,
    );
    await Promise.all([
      cache.get('a'),
      cache.get('b', undefined, { tags: ['名'] }),
      cache.get('c'),
    ]);
    const slow = cache.get('slow');
    await gate.reached();
    invalidateTags(cache, ['of a', 'of b', 'of slow']);
    expect(keysOf(cache)).toEqual(['b', 'c']);
    const again = cache.get('slow');
    gate.open();
    expect([await slow, await again]).toEqual([1, 2]);
    invalidateTags(cache, ['名']);
    expect(keysOf(cache)).toEqual(['c', 'slow']);
  });
});

describe('memoize', () => {
  const targets = {
    'a builder': () => CacheBuilder.newBuilder(),
    'a cache': () => CacheBuilder.newBuilder().build(),
    'a forwarding cache': () => new SimpleForwardingCache(CacheBuilder.newBuilder().build()),
  };

  describe.each(Object.keys(targets))('on %s', (target) => {
    test.each([
      ['memoize', memoize, undefined],
      ['memoizeSync', memoizeSync, undefined],
      ['a custom key', memoize, (id, text) => text + id],
    ])('%s tags results by their arguments', async (_, wrap, key) => {
      let runs = 0;
      const tags = (id, text) => [`user:${id}`, text];
      const greet = wrap(targets[target](), () => ++runs, { name: 'greet', key, tags });
      closing(greet.cache);
      const results = async () => [await greet(1, 'hi'), await greet(2, 'hi')];
      expect([await results(), await results()].flat()).toEqual([1, 2, 1, 2]);
      invalidateTags(greet.cache, ['user:1']);
      expect(await results()).toEqual([3, 2]);
      invalidateTags(greet.cache, ['hi']);
      expect(await results()).toEqual([4, 5]);
    });
  });

  test("a builder's function sees the result itself", async () => {
    const builder = CacheBuilder.newBuilder().tags((_, result) => [String(result)]);
    const nothing = memoize(builder, () => undefined);
    await nothing();
    invalidateTags(closing(nothing.cache), ['undefined']);
    expect(nothing.cache.size()).toBe(0);
  });
});

describe('bad input', () => {
  test.each([['x'], [undefined], [[1]], [[undefined]], [{}]])('%j is no list of tags', (tags) => {
    const { cache } = observed((builder) => builder.tags(() => tags));
    cache.put('a', 1, { tags: ['x'] });
    expect(codeOf(() => invalidateTags(cache, tags))).toBe('INVALID_KEY');
    expect(codeOf(() => cache.put('a', 2))).toBe('INVALID_OPTION');
    expect(codeOf(() => cache.put('a', 2, { tags: tags ?? null }))).toBe('INVALID_OPTION');
    expect(cache.getIfPresent('a')).toBe(1);
  });

  test('an entry has at most 256', () => {
    const { cache } = observed();
    cache.put('a', 1, { tags: tagsUpTo(256) });
    expect(() => cache.put('a', 2, { tags: tagsUpTo(257) })).toThrow(/257.*256/);
    expect(cache.getIfPresent('a')).toBe(1);
    invalidateTags(cache, ['t255']);
    expect(cache.size()).toBe(0);
  });

  test("attach needs the builder's function", () => {
    const { cache } = observed(byAuthors);
    expect(() => attach(cache.handle())).toThrow(/tags/);
  });

  test('only a cache of this library will do', () => {
    class OwnCache extends AbstractCache {
      getIfPresent() {}
    }
    expect(codeOf(() => invalidateTags(new OwnCache(), []))).toBe('UNSUPPORTED');
    const forwarding = new SimpleForwardingCache(new OwnCache());
    expect(codeOf(() => invalidateTags(forwarding, []))).toBe('UNSUPPORTED');
    expect(codeOf(() => invalidateTags(undefined, []))).toBe('INVALID_OPTION');
    const memoized = memoize(CacheBuilder.newBuilder(), async (id) => id);
    expect(() => invalidateTags(memoized, [])).toThrow('Pass its `cache` property');
    const { cache } = observed();
    void cache.close();
    expect(codeOf(() => invalidateTags(cache, []))).toBe('CLOSED');
  });
});
