import { CacheBuilder } from 'threadcache';
import { expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { closing, Gate, outcomeOf, until } from '../support/threads.js';
import { blockedListener } from './blocked-listener.js';
import { boundFor } from './sizes.js';

const LIMIT_BYTES = 2 ** 20;
const value = Buffer.alloc(16_384);

test('while a listener is stalled nothing is stored, but loads answer and invalidations go through', async () => {
  const cache = closing(CacheBuilder.newBuilder().maximumBytes(LIMIT_BYTES).build());
  const gate = new Gate();
  const listener = await blockedListener(cache, gate);
  let stored = 0;
  const fill = () => {
    for (; stored < 1000; stored++) cache.put(stored, value);
  };
  expect(await outcomeOf(fill)).toEqual({ error: 'LIMIT_EXCEEDED' });
  expect(await outcomeOf(() => cache.asMap().merge('a', 1, Math.max))).toEqual({
    error: 'LIMIT_EXCEEDED',
  });
  expect([cache.getSync('b', () => 1), await cache.get('c', async () => 2)]).toEqual([1, 2]);
  expect(cache.getAllPresent([stored, 'a', 'b', 'c']).size).toBe(0);
  cache.invalidateAll();
  expect([cache.size(), audit(cache).mail]).toEqual([0, stored]);
  expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(LIMIT_BYTES));

  gate.open();
  await until(() => audit(cache).mail === 0);
  expect(await listener.run(({ state }) => new Set(state.heard).size)).toBe(stored);
  cache.put('a', 1);
  expect(cache.getIfPresent('a')).toBe(1);
});
