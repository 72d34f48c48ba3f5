import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { CacheBuilder } from 'threadcache';
import { afterAll, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import {
  anyKey,
  anyValue,
  failureOf,
  isSameKey,
  lookalikeKey,
  respell,
  SEED,
} from './arbitraries.js';
import { classes, jsonCodec, Money, portrait, User } from './fixtures.js';

const worker = new Worker(new URL('worker.js', import.meta.url));
afterAll(() => worker.terminate());

/** Portraits of what another thread reads under `keys`. It stores each again under ['echo', key]. */
async function readElsewhere(cache, options, keys, put?) {
  worker.postMessage({ handle: cache.handle(), options, keys, put });
  const [portraits] = await once(worker, 'message');
  return portraits;
}

test.each([
  ['copied', CacheBuilder.newBuilder()],
  ['frozen', CacheBuilder.newBuilder().frozenValues()],
])('any supported value survives a round trip between threads, %s', async (_, builder) => {
  const cache = builder.classes(classes).build();
  await fc.assert(
    fc.asyncProperty(fc.array(anyValue, { minLength: 1 }), async (values) => {
      cache.putAll(values.entries());
      const keys = [...values.keys()];
      const expected = values.map(portrait);
      expect(await readElsewhere(cache, 'classes', keys)).toEqual(expected);
      expect(keys.map((key) => portrait(cache.getIfPresent(['echo', key])))).toEqual(expected);
      audit(cache);
    }),
    { seed: SEED, numRuns: 60 },
  );
});

test('two keys are the same entry exactly when they are structurally equal', () => {
  const cache = CacheBuilder.newBuilder().classes(classes).build();
  fc.assert(
    fc.property(fc.array(fc.oneof(lookalikeKey, anyKey), { size: 'medium' }), (keys) => {
      cache.invalidateAll();
      keys.forEach((key, i) => cache.put(key, i));
      const lastWrites = keys.map((key) => keys.findLastIndex((other) => isSameKey(key, other)));
      expect(keys.map((key) => cache.getIfPresent(respell(key)))).toEqual(lastWrites);
      expect(cache.size()).toBe(new Set(lastWrites).size);
      for (const [key, i] of cache.asMap()) expect(isSameKey(key, keys[i])).toBe(true);
      audit(cache);
    }),
    { seed: SEED, numRuns: 40 },
  );
});

test('another thread finds an entry by an equal key', async () => {
  const cache = CacheBuilder.newBuilder().build();
  const keys = fc.sample(anyKey, { seed: SEED, numRuns: 300 });
  keys.forEach((key, i) => cache.put(key, i));
  const expected = keys.map((key) =>
    portrait(keys.findLastIndex((other) => isSameKey(key, other))),
  );
  expect(await readElsewhere(cache, 'none', keys.map(respell))).toEqual(expected);
  audit(cache);
});

test('a thread without a class fails only the read that needs it', async () => {
  const cache = CacheBuilder.newBuilder().classes(classes).build();
  cache.put('user', { owner: new User('Ada') });
  cache.put('plain', { owner: 'Ada' });
  expect(await readElsewhere(cache, 'none', ['user', 'plain'])).toEqual([
    expect.stringMatching(/^CONFIG_MISMATCH: .*'User'/),
    portrait({ owner: 'Ada' }),
  ]);
  audit(cache);
});

test('a refused value leaves the entry as it was', () => {
  const cache = CacheBuilder.newBuilder().classes({ Money }).build();
  cache.put('price', 1);
  expect(failureOf(() => cache.put('price', new Money(2))).code).toBe('INVALID_VALUE');
  expect(cache.getIfPresent('price')).toBe(1);
  audit(cache);
});

test('a conditional write sees #private state', () => {
  const cache = CacheBuilder.newBuilder().classes(classes).build();
  cache.put('price', new Money(1));
  expect(cache.asMap().replace('price', new Money(2), new Money(3))).toBe(false);
  expect(cache.asMap().remove('price', new Money(2))).toBe(false);
  expect(cache.asMap().replace('price', new Money(1), new Money(3))).toBe(true);
  audit(cache);
});

test('a codec replaces the encoding in every thread', async () => {
  const cache = CacheBuilder.newBuilder().codec(jsonCodec).build();
  cache.put('event', { at: new Date(0) });
  const asJson = { at: '1970-01-01T00:00:00.000Z' };
  expect(await readElsewhere(cache, 'codec', ['event'])).toEqual([portrait(asJson)]);
  expect(cache.getIfPresent(['echo', 'event'])).toEqual(asJson);
  audit(cache);
});

test('a frozen value is shared until another thread writes, unless it cannot be frozen', async () => {
  const cache = CacheBuilder.newBuilder().frozenValues().build();
  cache.put('ui', { theme: { dark: true } });
  const first = cache.getIfPresent('ui');
  expect(Object.isFrozen(first.theme)).toBe(true);
  expect(cache.getIfPresent('ui')).toBe(first);

  await readElsewhere(cache, 'none', [], ['ui', { tags: new Set(['new']) }]);
  cache.getIfPresent('ui').tags.clear();
  expect(cache.getIfPresent('ui')).toEqual({ tags: new Set(['new']) });
  audit(cache);
});
