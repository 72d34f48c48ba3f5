import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, Gate, PLACES } from '../support/threads.js';
import { codeOf, observed, range } from './fixtures.js';

test('it has the members of Map, never loads, and counts no hits or misses', () => {
  const { cache } = observed(undefined, () => 'loaded');
  const map = cache.asMap();
  expect(map.set('a', 1).set(['b'], 2)).toBe(map);
  expect([map.get('a'), map.get('z'), map.has(['b']), map.size]).toEqual([1, undefined, true, 2]);
  expect([map.delete('a'), map.delete('a')]).toEqual([true, false]);
  const visits = [];
  map.forEach(function (...args) {
    visits.push([this, ...args]);
  }, 'this');
  expect(visits).toEqual([['this', 2, ['b'], map]]);
  expect([[...map.keys()], [...map.values()], [...map.entries()]]).toEqual([
    [['b']],
    [2],
    [...map],
  ]);
  map.clear();
  expect([map.size, cache.stats().requestCount, cache.stats().loadCount]).toEqual([0, 0, 0]);
});

test('expected values are compared by structure', () => {
  const map = observed().cache.asMap();
  map.set('a', { x: 1, list: [new Date(1), NaN] });
  expect(map.replace('a', { x: 1, list: [new Date(2), NaN] }, 'no')).toBe(false);
  expect(map.replace('a', { list: [new Date(1), NaN], x: 1 }, [null])).toBe(true);
  expect([map.remove('a', undefined), map.remove('a', []), map.remove('a', [null])]).toEqual([
    false,
    false,
    true,
  ]);
});

test.each([[0], [''], [false], [null], [NaN], [-0]])('%o is a value everywhere', async (value) => {
  const { cache } = observed(undefined, () => value);
  const other = await attachOn(borrowThread(), cache);
  const map = cache.asMap();
  cache.put('put', value);
  const results = [
    await other.call('get', 'loaded'),
    await other.call('getIfPresent', 'put'),
    await cache.get('loaded', () => 'missed'),
    cache.getSync('put', () => 'missed'),
    (await cache.getAll(['put'])).get('put'),
    map.putIfAbsent('put', 'missed'),
    map.computeIfAbsent('put', () => 'missed'),
    map.merge('put', 'missed', (old) => old),
    ...map.values(),
  ];
  expect(results).toEqual(new Array(10).fill(value));
  expect(cache.stats()).toMatchObject({ hitCount: 4, missCount: 1 });
  expect([map.delete('put'), map.remove('loaded', value)]).toEqual([true, true]);
});

test.each([
  ['compute', (map, fn) => map.compute('a', fn)],
  ['computeIfAbsent', (map, fn) => map.computeIfAbsent('b', fn)],
  ['computeIfPresent', (map, fn) => map.computeIfPresent('a', fn)],
  ['merge', (map, fn) => map.merge('a', 1, fn)],
])('when the function of %s fails, nothing changes or leaks', (_, call) => {
  const { cache, removals } = observed();
  cache.put('a', 1);
  const before = audit(cache);
  const fail = () => {
    throw new Error('failed');
  };
  expect(codeOf(() => call(cache.asMap(), fail))).toBe('failed');
  expect(codeOf(() => call(cache.asMap(), async () => 2))).toBe('INVALID_VALUE');
  expect([[...cache.asMap()], removals, audit(cache)]).toEqual([[['a', 1]], [], before]);
});

test('a function is run again if another thread wrote first', async () => {
  const gate = new Gate();
  const { cache } = observed();
  const other = await attachOn(borrowThread(), cache);
  cache.put('a', 1);
  const computing = other.run(({ state }, gate) => {
    return state.cache.asMap().compute('a', (_, old) => (gate.passSync(), old * 10));
  }, gate);
  await gate.reached();
  cache.put('a', 2);
  gate.open();
  expect([await computing, gate.arrivals, cache.getIfPresent('a')]).toEqual([20, 2, 20]);
});

test('a function that writes its own key is refused, and does not run for ever', () => {
  const { cache } = observed();
  let runs = 0;
  const writeOwnKey = (key) => {
    if (++runs > 100_000) throw new Error('ran for ever');
    cache.put(key, 'inner');
    return 'outer';
  };
  expect(codeOf(() => cache.asMap().compute('a', writeOwnKey))).toBe('RECURSIVE_LOAD');
});

test('a function may use other keys', () => {
  const map = observed().cache.asMap();
  const fibonacci = (n) =>
    n < 2 ? n : map.computeIfAbsent(n, () => fibonacci(n - 1) + fibonacci(n - 2));
  expect(fibonacci(70)).toBe(190392490709135);
});

test('putIfAbsent has one winner among threads', async () => {
  const { cache } = observed();
  const start = new Gate();
  const claim = ({ state, threadId }, start) => {
    start.passSync();
    const keys = Array.from({ length: 2000 }, (_, key) => key);
    return keys.filter((key) => state.cache.asMap().putIfAbsent(key, threadId) === undefined);
  };
  const wins = range(2).map(async () => (await attachOn(borrowThread(), cache)).run(claim, start));
  await start.reached(2);
  start.open();
  expect((await Promise.all(wins)).flat().sort((a, b) => a - b)).toEqual(range(2000));
});

describe.each(PLACES)('with a writer on %s', (_, place) => {
  test('iteration sees a lasting entry once, through growth, rewrites and removals', async () => {
    const { cache } = observed();
    const other = await attachOn(place(), cache);
    cache.putAll(
      range(300).flatMap((key) => [
        [key, ''],
        [`passing ${key}`, ''],
      ]),
    );
    const churn = ({ state: { cache } }, round) => {
      for (let i = 0; i < 1000; i++) cache.put(`new ${round} ${i}`, 'x'.repeat(100));
      for (let key = 0; key < 300; key++) cache.put(key, 'x'.repeat(round));
      for (let key = round - 30; key < round; key++) cache.invalidate(`passing ${key}`);
    };
    const { allocated } = cache.memoryUsage();
    const lasting = [];
    for (const key of cache.asMap().keys()) {
      if (typeof key === 'number' && lasting.push(key) % 30 === 0)
        await other.run(churn, lasting.length);
    }
    expect(lasting.sort((a, b) => a - b)).toEqual(range(300));
    expect(cache.memoryUsage().allocated).toBeGreaterThan(2 * allocated);
  });
});
