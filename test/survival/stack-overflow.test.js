import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { CacheBuilder } from 'threadcache';
import { expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { closing } from '../support/threads.js';
import { withEveryDepth } from './every-depth.js';

const valueFor = (i) => `${i % 150}:`.repeat(1 + (i % 40));

const OPERATIONS = {
  put: (cache, i) => cache.put(i % 150, valueFor(i), { ttl: 1e9 }),
  'put of an object': (cache, i) => cache.put(i % 150, { text: valueFor(i) }),
  invalidate: (cache, i) => (i % 2 ? cache.invalidate(0) : cache.put(0, valueFor(0))),
  merge: (cache, i) => cache.asMap().merge(i % 150, valueFor(i), (_, value) => value),
  getSync: (cache, i) => cache.getSync(i % 150, () => valueFor(i)),
};

test.each(Object.keys(OPERATIONS))('a stack overflow inside %s leaves nothing undone', (name) => {
  const cache = closing(CacheBuilder.newBuilder().maximumSize(20).build());
  const { overflows, otherError } = withEveryDepth((i) => OPERATIONS[name](cache, i));
  expect(otherError).toBeUndefined();
  expect(overflows).toBeGreaterThan(20);

  // A lock left in this live thread's name would block all others for good.
  const { store, token } = internalsOf(cache);
  const locks = [store.segments[0].arena.lock, store.controlArena.lock, store.eviction.lock];
  for (const lock of locks) expect(lock.words[0] & (2 ** 30 - 1)).not.toBe(token);
  expect(cache.size()).toBeLessThanOrEqual(20);
  expect(audit(cache).claims).toBe(0);
  for (const [key, value] of cache.asMap()) {
    expect(value.text ?? value).toMatch(new RegExp(`^(${key}:)+$`));
  }
});

test('a stack overflow inside get leaves no key claimed', () => {
  // In a process, because Node prints a complaint for each promise rejected on a full stack.
  const script = fileURLToPath(new URL('overflowing-gets.js', import.meta.url));
  const output = execFileSync(process.execPath, [script], { stdio: ['ignore', 'pipe', 'ignore'] });
  const { overflows, claims } = JSON.parse(output);
  expect(overflows).toBeGreaterThan(20);
  expect(claims).toBe(0);
});
