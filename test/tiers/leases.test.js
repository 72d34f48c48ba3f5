/** Which of a pooled cache's threads renew a lease while its own thread is blocked. */
import { expect, onTestFinished, test } from 'vitest';
import { Leases } from '../../dist/integrations/tiers/leases.js';
import { eventually, unique } from './helpers.js';

const NEVER_MS = 2 ** 30;

test('a thread renews the leases that a newer listener may not have heard of, and no others', async () => {
  const cacheName = unique();
  const listener = { isElected: false, term: 1 };
  const renewed = new Set();
  const join = (token, durationMs) => {
    const store = { durationMs, renew: async (name) => void renewed.add(name) };
    const leases = new Leases(store, { token, isDead: () => false }, listener, cacheName);
    onTestFinished(() => leases.close());
    return leases;
  };
  const blocked = join(1, NEVER_MS);
  const bystander = join(2, 4);

  blocked.keepRenewing('first load', ['before']);
  listener.term++;
  blocked.keepRenewing('second load', ['after']);
  await eventually(() => bystander.holdings.size).toBe(2);
  renewed.clear();
  await eventually(() => renewed.size).toBeGreaterThan(0);
  expect([...renewed]).toEqual(['before']);
});
