import { inspect } from 'node:util';
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';

const invalidOption = expect.objectContaining({ code: 'INVALID_OPTION' });

test('an option that a call does not have is refused, and nothing is stored', async () => {
  const cache = CacheBuilder.newBuilder().build((key) => key);
  expect(() => cache.put(1, 1, { TTL: 5 })).toThrow(invalidOption);
  await expect(cache.get(1, () => 1, { expireAfter: '1s' })).rejects.toEqual(invalidOption);
  await expect(cache.getAll([1], { ttl: 50 })).rejects.toEqual(invalidOption);
  expect(cache.size()).toBe(0);
});

test('a printed map view shows its size, or that it is closed', async () => {
  const cache = CacheBuilder.newBuilder().build();
  const map = cache.asMap().set('a', 1);
  expect(inspect(map)).toBe('ConcurrentMap { size: 1 }');
  await cache.close();
  expect(inspect(map)).toBe('ConcurrentMap { closed: true }');
});

describe('a string that is read often enough to be kept decoded', () => {
  const readOften = (cache, key) =>
    new Set(Array.from({ length: 8 }, () => cache.getIfPresent(key)));

  test('follows every write, of the same size or not', () => {
    const cache = CacheBuilder.newBuilder().build();
    for (const value of ['one', 'two', 'a longer one', 7, 'é€', 'six']) {
      cache.put('a', value);
      expect(readOften(cache, 'a')).toEqual(new Set([value]));
    }
    cache.invalidate('a');
    cache.put('b', 'in the row that was freed');
    expect(cache.getIfPresent('a')).toBeUndefined();
    audit(cache);
  });

  test('is still right once there are more than a thread keeps', () => {
    const cache = CacheBuilder.newBuilder().build();
    const keys = Array.from({ length: 40_000 }, (_, index) => index);
    for (const key of keys) cache.put(key, `value ${key}`);
    const isRight = (key) => [1, 2, 3].every(() => cache.getIfPresent(key) === `value ${key}`);
    expect(keys.filter((key) => !isRight(key))).toEqual([]);
  });
});
