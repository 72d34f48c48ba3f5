import { CacheBuilder } from 'threadcache';
import { expect } from 'vitest';
import { audit } from '../support/audit.js';
import { boundFor, bytesOf, isWhole, seeded, sizesOf } from './sizes.js';

export const MIB = 2 ** 20;

export const limited = (limitBytes, level = 4) =>
  CacheBuilder.newBuilder().maximumBytes(limitBytes).concurrencyLevel(level);

export function expectSound(cache, limitBytes, largestBytes = 0) {
  const { used, allocated } = cache.memoryUsage();
  expect(used).toBeLessThanOrEqual(limitBytes);
  expect(allocated).toBeLessThanOrEqual(boundFor(limitBytes, largestBytes));
  audit(cache);
  const damaged = [...cache.asMap()].filter(([key, value]) => !isWhole(value, key));
  expect(damaged.map(([key]) => key)).toEqual([]);
}

/** Writes new keys in each phase, until the cache has turned over. `after` runs after each write. */
export function churn(cache, limitBytes, phases, { seed = 1, options, after, firstKey = 0 } = {}) {
  const random = seeded(seed);
  let key = firstKey;
  for (const phase of phases) {
    for (const size of sizesOf(phase, random, limitBytes / 4, 1.5 * limitBytes)) {
      cache.put(++key, bytesOf(size, key), options);
      after?.(key);
    }
  }
}
