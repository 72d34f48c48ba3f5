import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, Gate, outcomeOf, PLACES } from '../support/threads.js';
import { codeOf, observed, range } from './fixtures.js';

const weighed = (maximum) => (builder) =>
  builder
    .concurrencyLevel(16)
    .maximumWeight(maximum)
    .weigher((_, value) => value);

describe.each(['adaptive', 'lru', 'cost'])('with the %s policy', (policy) => {
  const sized = (size) => (builder) =>
    builder.evictionPolicy(policy).concurrencyLevel(16).maximumSize(size);

  test.each([1000, 4096])('a maximumSize of %i holds that many keys, and no more', (size) => {
    const { cache, removals } = observed(sized(size));
    for (const key of range(size)) cache.put(key, key);
    expect([cache.size(), removals]).toEqual([size, []]);
    for (const key of range(size)) cache.put(-1 - key, key);
    expect([cache.size(), removals.length]).toEqual([size, size]);
  });

  test('entries of mixed sizes evict one each, and neither is damaged', () => {
    const { cache, removals } = observed(sized(100));
    const written = new Map(
      range(3000).map((i) => [`${'k'.repeat(i % 37)}${i}`, `${i}`.repeat((i * i) % 181)]),
    );
    for (const [key, value] of written) cache.put(key, value);
    expect([audit(cache).entries, removals.length]).toEqual([100, 2900]);
    const evicted = removals.map(([key, value]) => [key, value]);
    expect(new Map([...evicted, ...cache.asMap()])).toEqual(written);
  });

  test("entries that shrink little by little do not keep their victims' memory", () => {
    const { cache } = observed(sized(50));
    for (const i of range(4000)) cache.put(i, 'v'.repeat(400 - Math.floor(i / 10)));
    const { cache: fresh } = observed(sized(50));
    fresh.putAll(cache.asMap());
    expect(audit(cache).heapBytes).toBeLessThanOrEqual(1.25 * audit(fresh).heapBytes);
  });

  test('two threads that fill a cache together evict exactly the excess', async () => {
    const { cache } = observed(sized(2048));
    const start = new Gate();
    const fills = ['a', 'b'].map(async (prefix) => {
      const thread = await attachOn(borrowThread(), cache);
      const fill = ({ state }, start, prefix) => {
        start.passSync();
        for (let i = 0; i < 3000; i++) state.cache.put(prefix + i, i);
      };
      await thread.run(fill, start, prefix);
    });
    await start.reached(2);
    start.open();
    await Promise.all(fills);
    expect([audit(cache).entries, cache.stats().evictionCount]).toEqual([2048, 6000 - 2048]);
  });

  test('expired entries of any segment leave before live ones', () => {
    const { cache, ticker, removals } = observed(sized(2048));
    for (const key of range(2048)) cache.put(key, key, { ttl: key < 2000 ? Infinity : 10 });
    ticker.advance(10);
    for (const key of range(48)) cache.put(`new ${key}`, key);
    expect(removals.map(([, , cause]) => cause)).toEqual(new Array(48).fill('EXPIRED'));
  });

  test('the oldest entry, rewritten to fill the cache, evicts the others', () => {
    const { cache } = observed((builder) => weighed(5)(builder.evictionPolicy(policy)));
    cache.putAll(Object.entries({ a: 1, b: 1 }));
    cache.put('a', 5);
    expect([...cache.asMap()]).toEqual([['a', 5]]);
  });

  test("an entry that takes its victim's place has its own key, value and lifetime", () => {
    const { cache, ticker, removals } = observed(sized(1));
    cache.put('short', 'a longer value', { ttl: 10 });
    cache.put('a longer key', 'value', { ttl: 100 });
    ticker.advance(10);
    expect(removals).toEqual([['short', 'a longer value', 'SIZE']]);
    expect([[...cache.asMap()], cache.inspect('a longer key').expiresIn]).toEqual([
      [['a longer key', 'value']],
      90,
    ]);
  });

  test.skipIf(policy === 'cost')('a maximumSize under 32 is exact LRU', () => {
    const { cache, removals } = observed(sized(31));
    for (const key of range(31)) cache.put(key, key);
    for (const key of range(31).reverse()) cache.getIfPresent(key);
    for (const key of range(31)) cache.put(`new ${key}`, key);
    expect(removals.map(([key]) => key)).toEqual(range(31).reverse());
  });
});

test('the default policy keeps keys in regular use through a scan', () => {
  const { cache } = observed((builder) => builder.maximumSize(1000));
  for (let round = 0; round < 3; round++) for (const key of range(500)) cache.getSync(key, () => 1);
  for (const key of range(5000)) cache.getSync(`scan ${key}`, () => 1);
  expect(cache.getAllPresent(range(500)).size).toBeGreaterThan(450);
});

test.each([100, 100_000])('an entry with 90%% of a maximumWeight of %i stays', (maximum) => {
  const { cache, removals } = observed(weighed(maximum));
  cache.put('heavy', 0.9 * maximum);
  for (const key of range(10)) cache.put(key, maximum / 100);
  expect([cache.size(), removals]).toEqual([11, []]);
});

test.each([
  [2 ** 40, 2 ** 32],
  [2 ** 53, 2 ** 45],
])('a total weight of %d is exact', (maximum, weight) => {
  const { cache, removals } = observed(weighed(maximum));
  for (const key of range(256)) cache.put(key, weight);
  expect([audit(cache).weight, removals]).toEqual([BigInt(maximum), []]);
  cache.put('one more', 1);
  expect(removals).toHaveLength(1);
});

test('weight 0 is never evicted, and an entry over the limit displaces nothing', () => {
  const { cache, removals } = observed(weighed(10));
  cache.putAll([...range(50).map((key) => [key, 0]), ['full', 10], ['too heavy', 11]]);
  expect(removals).toEqual([['too heavy', 11, 'SIZE']]);
  cache.put('next', 10);
  expect([cache.size(), removals[1]]).toEqual([51, ['full', 10, 'SIZE']]);
});

test('an entry is weighed once, when it is written', () => {
  let weighings = 0;
  const { cache } = observed((builder) => builder.maximumWeight(3).weigher(() => ++weighings));
  cache.put('a', 'value');
  cache.getIfPresent('a');
  cache.cleanUp();
  expect([cache.inspect('a').weight, weighings]).toEqual([1, 1]);
});

test.each([
  ['throws', noWeight, 'no weight'],
  ['returns -1', () => -1, 'INVALID_OPTION'],
  ['returns NaN', () => NaN, 'INVALID_OPTION'],
  ['returns 0.5', () => 0.5, 'INVALID_OPTION'],
  ['returns text', () => '1', 'INVALID_OPTION'],
])('a weigher that %s fails the call and changes nothing', async (_, badWeight, error) => {
  const { cache, removals } = observed(
    (builder) =>
      builder.maximumWeight(10).weigher((_, value) => (value === 'bad' ? badWeight() : 1)),
    () => 'bad',
  );
  cache.put('a', 'good');
  const before = audit(cache);
  const calls = [
    () => cache.put('a', 'bad'),
    () => cache.putAll(Object.entries({ b: 'good', c: 'bad' })),
    () => cache.asMap().compute('a', () => 'bad'),
    () => cache.get('b'),
  ];
  for (const call of calls) expect(await outcomeOf(call)).toEqual({ error });
  expect([[...cache.asMap()], removals, audit(cache)]).toEqual([[['a', 'good']], [], before]);
});

function noWeight() {
  throw new Error('no weight');
}

test('a slow weigher holds up no other thread, even on its own key', async () => {
  const gate = new Gate();
  const { cache } = observed((builder) => builder.maximumWeight(10).weigher(() => 1));
  const slowWeigher = ({ state }, gate) => {
    state.options = { weigher: () => (gate.passSync(), 1) };
  };
  const other = await attachOn(borrowThread(), cache, slowWeigher, gate);
  const slowPut = other.call('put', 'a', 'slow');
  await gate.reached();
  cache.put('a', 'quick');
  expect(cache.getIfPresent('a')).toBe('quick');
  gate.open();
  await slowPut;
  expect(cache.getIfPresent('a')).toBe('slow');
});

test('a weigher and expireAfter may use the cache', () => {
  const { cache } = observed((builder) =>
    builder
      .maximumWeight(100)
      .weigher((key) => (key === 'weight' ? 1 : cache.getIfPresent('weight')))
      .expireAfter((key) => (key === 'weight' ? Infinity : cache.getIfPresent('weight') * 2)),
  );
  cache.put('weight', 7);
  cache.put('a', 'value');
  expect(cache.inspect('a')).toMatchObject({ weight: 7, expiresIn: 14 });
  expect(cache.getIfPresent('a')).toBe('value');
});

describe.each(PLACES)('maximumBytes, with writers on %s', (_, place) => {
  test('bounds what memoryUsage reports as used, beside a maximumSize', async () => {
    const { cache } = observed((builder) => builder.maximumBytes('256kb').maximumSize(100));
    const other = await attachOn(place(), cache);
    for (const key of range(200)) await other.call('put', key, 'small');
    expect(cache.size()).toBe(100);
    for (const key of range(100)) {
      await other.call('put', key, new Uint8Array(10_000));
      expect(cache.memoryUsage().used).toBeLessThanOrEqual(256 * 1024);
    }
    expect(cache.memoryUsage().used).toBeGreaterThan(256 * 1024 - 11_000);
  });
});

test('memoryUsage is the sum of what inspect reports, and freed memory is used again', () => {
  const { cache } = observed();
  const fill = () => cache.putAll(range(500).map((key) => [key, 'x'.repeat(1000)]));
  expect(cache.memoryUsage().used).toBe(0);
  fill();
  const { used, allocated } = cache.memoryUsage();
  expect(range(500).reduce((sum, key) => sum + cache.inspect(key).bytes, 0)).toBe(used);
  expect(used).toBeGreaterThan(500_000);
  expect(allocated).toBeGreaterThan(used);
  cache.invalidateAll();
  expect(cache.memoryUsage()).toEqual({ used: 0, allocated });
  fill();
  expect(cache.memoryUsage()).toEqual({ used, allocated });
});

test('inspect, has and iteration are not reads', () => {
  const { cache, ticker } = observed((builder) => builder.maximumSize(2).expireAfterAccess(100));
  cache.putAll(Object.entries({ a: 1, b: 2 }));
  ticker.advance(30);
  const look = () => [cache.asMap().has('a'), [...cache.asMap()].length, cache.inspect('a')];
  look();
  expect(look()).toEqual([
    true,
    2,
    { age: 30, expiresIn: 70, weight: 1, bytes: expect.any(Number) },
  ]);
  cache.put('c', 3);
  expect([cache.inspect('a'), cache.stats().requestCount]).toEqual([undefined, 0]);
});

test.each([
  ['invalidate(undefined)', (cache) => cache.invalidate(undefined)],
  ['invalidateAll(undefined)', (cache) => cache.invalidateAll(undefined)],
  ["invalidateAll('ab')", (cache) => cache.invalidateAll('ab')],
  ["getAllPresent('ab')", (cache) => cache.getAllPresent('ab')],
  ['a list with a bad key', (cache) => cache.invalidateAll(['a', () => {}])],
])('%s is INVALID_KEY, and removes nothing', (_, call) => {
  const { cache } = observed();
  cache.put('a', 1);
  expect([codeOf(() => call(cache)), cache.size()]).toEqual(['INVALID_KEY', 1]);
});
