import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { codeOf, observed, range } from './fixtures.js';

const add = (a, b) => a + b;

describe('asMap() with a ttl', () => {
  test('merge counts within a window that updates do not move', () => {
    const { cache, ticker } = observed((b) => b.expireAfterWrite('1h').jitter(0));
    const count = () => cache.asMap().merge('ip', 1, add, { ttl: '1m' });
    const counts = range(4).map(() => (ticker.advance('25s'), count()));
    expect(counts).toEqual([1, 2, 3, 1]);
    cache.asMap().merge('ip', 1, add);
    expect(cache.inspect('ip').expiresIn).toBe(3_600_000);
  });

  test('an entry that expires while the function runs is created anew', () => {
    const { cache, ticker } = observed();
    cache.put('k', 5, { ttl: 10 });
    const slowly = (_, old) => (old ? (ticker.advance(10), old + 1) : 1);
    expect(cache.asMap().compute('k', slowly, { ttl: 70 })).toBe(1);
    expect(cache.inspect('k').expiresIn).toBe(70);
  });

  test.each([{ ttl: -1 }, { ttl: NaN }, { tll: 5 }, 5])('%o is refused', (options) => {
    const map = observed().cache.asMap().set('k', 1);
    const calls = [
      () => map.set('k', 2, options),
      () => map.putIfAbsent('k', 2, options),
      () => map.compute('k', () => 2, options),
      () => map.computeIfAbsent('k', () => 2, options),
      () => map.merge('k', 2, add, options),
    ];
    expect(calls.map(codeOf)).toEqual(calls.map(() => 'INVALID_OPTION'));
    expect(map.get('k')).toBe(1);
  });
});

describe('a lifetime that is over at once', () => {
  test.each([-1, -Infinity])(
    '%d from expireAfter is given to callers, and not kept',
    async (ms) => {
      const { cache, removals } = observed(
        (b) => b.expireAfter(() => ms),
        async () => 'token',
      );
      expect(await Promise.all([cache.get('k'), cache.get('k')])).toEqual(['token', 'token']);
      expect([cache.size(), removals]).toEqual([0, [['k', 'token', 'EXPIRED']]]);
    },
  );

  test('NaN from expireAfter is an error', () => {
    const { cache } = observed((b) => b.expireAfter(() => NaN));
    expect(codeOf(() => cache.put('k', 1))).toBe('INVALID_OPTION');
  });

  test('expireAfterWrite(0) keeps only what has a ttl', () => {
    const { cache, removals } = observed((b) => b.expireAfterWrite(0));
    cache.put('a', 1);
    cache.put('b', 2, { ttl: '1h' });
    expect([[...cache.asMap()], removals]).toEqual([[['b', 2]], [['a', 1, 'SIZE']]]);
  });

  test.each(['expireAfterWrite', 'expireAfterAccess'])('%s(0) leaves a stale value', (option) => {
    const { cache } = observed((b) => b[option](0).staleIfError('1h'));
    const fail = () => {
      throw new Error('down');
    };
    expect([cache.getSync('k', () => 1), cache.getIfPresent('k')]).toEqual([1, undefined]);
    expect(cache.getSync('k', fail)).toBe(1);
  });
});

describe('jitter', () => {
  test.each([
    ['expireAfterWrite', (b) => b.expireAfterWrite(1000), undefined],
    ['expireAfter', (b) => b.expireAfter(() => 1000), undefined],
    ['ttl', (b) => b, { ttl: 1000 }],
  ])('spreads the lifetimes from %s over its share', (_, configure, options) => {
    const { cache } = observed((b) => configure(b).jitter(0.2));
    const tenths = range(1000).map((key) => {
      cache.put(key, 1, options);
      return Math.floor((1000 - cache.inspect(key).expiresIn) / 20);
    });
    expect([...new Set(tenths)].sort()).toEqual(range(10));
  });

  test('spreads refreshes', () => {
    const { cache, ticker } = observed(
      (b) => b.refreshAfterWrite(1000).jitter(0.5),
      () => 1,
    );
    for (const key of range(1000)) cache.put(key, 0);
    const reloadedAfter = (ms) => (
      ticker.advance(ms),
      range(1000)
        .map((k) => cache.getSync(k))
        .reduce(add)
    );
    expect(reloadedAfter(500)).toBe(0);
    expect(Math.abs(reloadedAfter(250) - 500)).toBeLessThan(150);
    expect(reloadedAfter(251)).toBe(1000);
  });
});

test.each(['before', 'after'])('fake timers installed %s the import move no deadline', (when) => {
  const script = `
    const install = () => require('@sinonjs/fake-timers').install();
    let clock = ${when === 'before'} && install();
    const cache = require('threadcache').CacheBuilder.newBuilder().expireAfterWrite('1h').build();
    clock ||= install();
    cache.put('long', 1);
    cache.put('short', 1, { ttl: 1 });
    clock.tick('02:00:00');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    const keys = [...cache.asMap().keys()];
    clock.uninstall();
    console.log(String(keys));`;
  expect(String(execFileSync(process.execPath, ['-e', script]))).toBe('long\n');
});
