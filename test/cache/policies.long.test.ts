import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { RowQueue } from '../../dist/store/index/row-queue.js';
import { observed, range } from './fixtures.js';

function placeOf(cache, key) {
  const core = cache[Symbol.for('threadcache.core')]();
  const { packet, hash } = core.locate(key);
  const segment = core.store.segmentFor(hash);
  return { segment, row: segment.entries.find(packet, hash) };
}

describe.each(['adaptive', 'lru', 'cost'])('the %s policy', (policy) => {
  const withPolicy = (configure) =>
    observed((builder) => configure(builder.evictionPolicy(policy)));

  test.each([
    ['maximumBytes', (builder) => builder.maximumBytes('2MB')],
    [
      'maximumWeight',
      (builder) => builder.maximumWeight(2 ** 21).weigher((_, { length }) => length),
    ],
  ])('keeps a hot entry that takes much of a %s, among cold ones', (_, limit) => {
    const { cache } = withPolicy(limit);
    cache.put('hot', new Uint8Array(630_000));
    for (const key of range(1500)) {
      if (key % 3 === 0) expect(cache.getIfPresent('hot')?.length, `put ${key}`).toBe(630_000);
      cache.put(key, new Uint8Array(4000));
    }
    expect(cache.stats().evictionCount).toBeGreaterThan(1000);
  });

  test('keeps hot entries among cold ones so large that only a few fit', () => {
    const { cache, removals } = withPolicy((builder) => builder.maximumBytes('1MB'));
    const hot = [10, 100, 1000, 10_000, 75_000].map((length) => [`hot ${length}`, length]);
    for (const [key, length] of hot) cache.put(key, new Uint8Array(length));
    for (const i of range(300)) {
      for (const [key] of hot) cache.getIfPresent(key);
      cache.put(i, new Uint8Array(75_000 + ((i * 7919) % 400) * 1000));
    }
    expect(removals.map(([key]) => key).filter((key) => typeof key === 'string')).toEqual([]);
  });

  test('keeps hot entries when the memory budget evicts before the limit does', () => {
    const { cache } = withPolicy((builder) => builder.maximumBytes('4MB'));
    const hot = range(20).map((i) => `hot ${i}`);
    for (const key of hot) cache.put(key, new Uint8Array(100));
    // Large entries take the budget for pages, which tiny ones then lack for their tables.
    for (const key of range(250)) cache.put(key, new Uint8Array(16_000));
    cache.invalidateAll(range(250));
    for (let key = 0; cache.stats().evictionCount < 3000; key++) {
      for (let i = 0; i < 5; i++) cache.put(5 * key + i, null);
      cache.getIfPresent(hot[key % hot.length]);
    }
    expect(cache.memoryUsage().used).toBeLessThan(3.5 * 2 ** 20);
    expect(cache.getAllPresent(hot).size).toBe(20);
  });

  test('keeps a segment that is all hot while another has cold entries', () => {
    const { cache } = withPolicy((builder) => builder.maximumSize(1024));
    const isInFirst = (key) => placeOf(cache, key).segment.index === 0;
    const hot = range(4000).filter(isInFirst).slice(0, 400);
    for (const key of range(3000)) {
      for (const i of range(4)) cache.getSync(hot[(4 * key + i) % hot.length], () => 1);
      cache.put(`cold ${key}`, 1);
    }
    expect(cache.getAllPresent(hot).size).toBeGreaterThan(390);
  });

  test('refiles only a few of many read entries in one put', () => {
    const size = 20_000;
    const { cache, ticker } = withPolicy((builder) =>
      builder.maximumSize(size).expireAfterAccess('10m'),
    );
    for (const key of range(size)) cache.put(key, key);
    ticker.advance('6m');
    for (const key of range(size)) cache.getIfPresent(key);
    ticker.advance('6m');
    const file = vi.spyOn(RowQueue.prototype, 'file');
    onTestFinished(() => file.mockRestore());
    cache.put('new', 1);
    expect(file.mock.calls.length).toBeLessThan(size / 4);
    expect([cache.size(), cache.getIfPresent('new')]).toEqual([size, 1]);
  });

  test('gives entries in use more heat than the rest, in any segment', () => {
    const { cache } = withPolicy((builder) => builder.maximumSize(2000));
    for (const key of range(1000)) cache.put(key, key);
    for (const key of range(200)) {
      cache.put(`later ${key}`, key);
      for (const hot of range(20)) cache.getIfPresent(hot);
    }
    const heats = range(1000).map((key) => {
      const { segment, row } = placeOf(cache, key);
      return segment.entries.heat(row);
    });
    expect(heats.every((heat) => heat === (heat & 255))).toBe(true);
    expect(Math.min(...heats.slice(0, 20))).toBeGreaterThan(Math.max(...heats.slice(20)));
  });
});

test('the default policy follows keys that come back soon or never', () => {
  const hitRate = (policy) => {
    const { cache } = observed((builder) => builder.maximumSize(2000).evictionPolicy(policy));
    for (const key of range(25_000)) {
      // Each key is asked for once more, between 300 and 1,299 keys later.
      for (const each of [key, key - 300 - ((key * 7919) % 1000)]) {
        if (!cache.getIfPresent(each)) cache.put(each, true);
      }
    }
    return cache.stats().hitRate;
  };
  expect(hitRate('adaptive')).toBeGreaterThan(hitRate('lru') - 0.06);
});
