import { describe, expect, test } from 'vitest';
import { manualLoader, nextTurn, observed, range } from '../cache/fixtures.js';
import { attachOn, outcomeOf, PLACES, until } from '../support/threads.js';

function withManualLoadAll(configure?, more = {}) {
  const [single, bulk] = [manualLoader(), manualLoader()];
  const seen = observed(configure, { load: single.load, loadAll: bulk.load, ...more });
  return { ...seen, loads: single.calls, bulkLoads: bulk.calls };
}

const pairs = (object) => Object.entries(object);

test("getAll answers in the order asked, once a key, under the caller's own keys", async () => {
  const { cache, bulkLoads } = withManualLoadAll();
  const keys = [{ id: 3 }, { id: 1 }, { id: 3 }, { id: 2 }];
  cache.put({ id: 1 }, 'present');
  const all = cache.getAll(keys.values());
  expect(bulkLoads[0].key).toEqual([{ id: 3 }, { id: 2 }]);
  bulkLoads[0].resolve([2, 3].map((id) => [{ id }, id]));
  const result = await all;
  expect([...result.values()]).toEqual([3, 'present', 2]);
  expect([...result.keys()].map((key) => keys.indexOf(key))).toEqual([0, 1, 3]);
  expect(cache.stats()).toMatchObject({ hitCount: 1, missCount: 2, loadSuccessCount: 1 });
  expect([(await cache.getAll([])).size, bulkLoads.length]).toEqual([0, 1]);
});

test('without loadAll the keys load side by side, and those that succeed are kept', async () => {
  const { load, calls } = manualLoader();
  const { cache } = observed(undefined, load);
  const all = outcomeOf(cache.getAll(['a', 'b', 'c']));
  calls[1].reject(new Error('b failed'));
  calls[2].reject(new Error('c failed'));
  expect(await all).toEqual({ error: 'b failed' });
  calls[0].resolve(1);
  await nextTurn();
  expect([...cache.asMap()]).toEqual([['a', 1]]);
});

test('a key that loadAll leaves out is NO_VALUE, and the rest are stored', async () => {
  const { cache, bulkLoads } = withManualLoadAll();
  const all = cache.getAll(['a', 'b']);
  bulkLoads[0].resolve(pairs({ a: 1 }));
  await expect(all).rejects.toMatchObject({ code: 'NO_VALUE', message: /'b'|"b"/ });
  expect([...cache.asMap()]).toEqual([['a', 1]]);
});

test.each([[undefined], [{ a: 1 }], ['ab'], [[1]]])('loadAll may not give %j', async (result) => {
  const { cache } = observed(undefined, { load: () => 1, loadAll: () => result });
  expect(await outcomeOf(cache.getAll(['a']))).toEqual({ error: 'NO_VALUE' });
  expect(await cache.get('a')).toBe(1);
});

test('a loadAll that empties or sorts its list of keys disturbs nothing', async () => {
  const loadAll = (keys) =>
    new Map(
      keys
        .sort()
        .splice(0)
        .map((key) => [key, key + key]),
    );
  const { cache } = observed(undefined, { load: () => '', loadAll });
  expect([...(await cache.getAll(['b', 'a']))]).toEqual(pairs({ b: 'bb', a: 'aa' }));
});

test('an aborted getAll leaves its load running', async () => {
  const { cache, bulkLoads } = withManualLoadAll();
  const controller = new AbortController();
  const all = outcomeOf(cache.getAll(['a'], { signal: controller.signal }));
  controller.abort(new Error('gave up'));
  expect([await all, bulkLoads[0].signal.aborted]).toEqual([{ error: 'gave up' }, false]);
  bulkLoads[0].resolve(pairs({ a: 1 }));
  expect(await cache.get('a')).toBe(1);
});

test('getAll serves stale values when loadAll fails', async () => {
  const { cache, ticker, bulkLoads } = withManualLoadAll((builder) =>
    builder.expireAfterWrite(10).staleIfError(10),
  );
  cache.putAll(pairs({ a: 1, b: 2 }));
  ticker.advance(10);
  const all = cache.getAll(['a', 'b']);
  bulkLoads[0].reject(new Error('down'));
  expect([...(await all)]).toEqual(pairs({ a: 1, b: 2 }));
});

test('one getAll takes 5,000 keys', async () => {
  const loadAll = (keys) => keys.map((key) => [key, -key]);
  const { cache } = observed((builder) => builder.maximumSize(100), { load: () => 0, loadAll });
  const result = await cache.getAll(range(5000));
  expect([result.size, result.get(4999), cache.size()]).toEqual([5000, -4999, 100]);
});

describe.each(PLACES)('with callers on %s', (_, place) => {
  test('getAll joins loads in flight, and get joins a loadAll', async () => {
    const { cache, loads, bulkLoads } = withManualLoadAll();
    const other = await attachOn(place(), cache);
    const gets = [cache.get('a'), other.call('getAll', ['a', 'b', 'c'])];
    await until(() => bulkLoads.length > 0);
    gets.push(cache.get('c'));
    expect([loads.length, bulkLoads[0].key]).toEqual([1, ['b', 'c']]);
    loads[0].resolve(1);
    bulkLoads[0].resolve(pairs({ b: 2, c: 3 }));
    expect(await Promise.all(gets)).toEqual([1, new Map(pairs({ a: 1, b: 2, c: 3 })), 3]);
  });

  test('extra entries are stored and not returned', async () => {
    const { cache, bulkLoads } = withManualLoadAll();
    const other = await attachOn(place(), cache);
    cache.put('known', 'old');
    const all = other.call('getAll', ['a']);
    await until(() => bulkLoads.length > 0);
    bulkLoads[0].resolve([...pairs({ a: 1, known: 'new' }), ...range(20).map((key) => [key, key])]);
    expect([...(await all)]).toEqual([['a', 1]]);
    expect([cache.size(), cache.getIfPresent('known')]).toEqual([22, 'new']);
  });

  test.each([
    ['put', ['extra', 'written'], 'written'],
    ['invalidate', ['extra'], undefined],
    ['invalidateAll', [], undefined],
  ])('an extra entry does not undo a %s', async (method, args, left) => {
    const { cache, bulkLoads } = withManualLoadAll();
    const other = await attachOn(place(), cache);
    const all = cache.getAll(['a']);
    await other.call(method, ...args);
    bulkLoads[0].resolve(pairs({ a: 1, extra: 'loaded' }));
    await all;
    expect(cache.getIfPresent('extra')).toBe(left);
  });

  test('an extra entry does not undo a load that began later', async () => {
    const { cache, ticker, bulkLoads } = withManualLoadAll();
    const other = await attachOn(place(), cache);
    const all = cache.getAll(['a']);
    ticker.advance(1);
    await other.run(({ state }) => state.cache.get('extra', () => 'newer'));
    bulkLoads[0].resolve(pairs({ a: 1, extra: 'older' }));
    await all;
    expect(cache.getIfPresent('extra')).toBe('newer');
  });

  test('the due keys of one getAll are reloaded in one loadAll', async () => {
    const { cache, ticker, loads, bulkLoads } = withManualLoadAll((b) => b.refreshAfterWrite(10));
    const other = await attachOn(place(), cache);
    cache.putAll(pairs({ a: 1, b: 2 }));
    ticker.advance(11);
    cache.put('c', 3);
    expect([...(await other.call('getAll', ['a', 'b', 'c'])).values()]).toEqual([1, 2, 3]);
    await until(() => bulkLoads.length > 0);
    expect([bulkLoads.map((call) => call.key), loads]).toEqual([[['a', 'b']], []]);
    bulkLoads[0].resolve(pairs({ a: 10, b: 20 }));
    await nextTurn();
    expect([...cache.getAllPresent(['a', 'b']).values()]).toEqual([10, 20]);
  });

  test('a loader with reload has its due keys reloaded one by one', async () => {
    const { load: reload, calls } = manualLoader();
    const { cache, ticker, bulkLoads } = withManualLoadAll((b) => b.refreshAfterWrite(10), {
      reload,
    });
    const other = await attachOn(place(), cache);
    cache.putAll(pairs({ a: 1, b: 2 }));
    ticker.advance(11);
    await other.call('getAll', ['a', 'b']);
    await until(() => calls.length === 2);
    expect([calls.map(({ args }) => args.slice(0, 2)), bulkLoads]).toEqual([
      pairs({ a: 1, b: 2 }),
      [],
    ]);
  });
});
