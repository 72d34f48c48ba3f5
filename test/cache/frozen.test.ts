import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { attachOn, borrowThread, Gate, PLACES } from '../support/threads.js';
import { observed, range } from './fixtures.js';

const frozen = (builder) => builder.frozenValues();

test('by default each read has a copy of its own', () => {
  const { cache } = observed();
  const original = { list: [1], bytes: new Uint8Array([1]) };
  cache.put('a', original);
  for (const value of [original, cache.getIfPresent('a')]) value.list[0] = value.bytes[0] = 2;
  expect(cache.getIfPresent('a')).toEqual({ list: [1], bytes: new Uint8Array([1]) });
});

test.each([['a'], [1], [{ id: 1 }]])(
  'reads of key %j share one deeply frozen copy',
  async (key) => {
    const original = { inner: { list: [1] } };
    const { cache } = observed(frozen, () => original);
    const first = await cache.get(key);
    const later = [
      cache.getSync(key),
      cache.asMap().get(key),
      ...cache.getAllPresent([key]).values(),
    ];
    for (const value of later) expect(value).toBe(first);
    expect([first, first.inner, first.inner.list].map(Object.isFrozen)).toEqual([true, true, true]);
    expect(Object.isFrozen(original)).toBe(false);
  },
);

test.each([[new Map([[1, 2]])], [new Date(1)], [new Uint8Array(1)]])(
  'a value that holds %o is copied on each read',
  (part) => {
    const { cache } = observed(frozen);
    cache.put('a', { part });
    expect(cache.getIfPresent('a').part).toEqual(part);
    expect(cache.getIfPresent('a').part).not.toBe(cache.getIfPresent('a').part);
  },
);

describe.each(PLACES)('with a writer on %s', (_, place) => {
  test('a frozen copy is never stale', async () => {
    const { cache, ticker } = observed((builder) => frozen(builder).maximumSize(1));
    const other = await attachOn(place(), cache);
    const changes = [
      [() => other.call('put', 'a', ['new']), ['new']],
      [() => other.call('invalidate', 'a'), undefined],
      [() => other.call('invalidateAll'), undefined],
      [() => other.call('put', 'b', ['evicts']), undefined],
      [() => ticker.advance(10), undefined],
    ];
    for (const [change, left] of changes) {
      cache.put('a', ['old'], { ttl: 10 });
      expect(cache.getIfPresent('a')).toEqual(['old']);
      await change();
      expect(cache.getIfPresent('a')).toEqual(left);
    }
  });

  test('an awaited hit is never stale', async () => {
    const { cache } = observed(frozen, () => ['loaded']);
    const other = await attachOn(place(), cache);
    const getTwice = async () => [await cache.get('a'), await cache.get('a')];
    expect(await getTwice()).toEqual([['loaded'], ['loaded']]);
    await other.call('put', 'a', ['new']);
    expect(await getTwice()).toEqual([['new'], ['new']]);
    await other.call('invalidate', 'a');
    expect(await getTwice()).toEqual([['loaded'], ['loaded']]);
  });
});

test.each([
  ['frozen value', frozen],
  ['string', (builder) => builder],
])('a compiled loop that polls a kept %s sees a write', async (_, configure) => {
  const cache = configure(CacheBuilder.newBuilder()).build();
  cache.put('a', 'old');
  const gate = new Gate();
  const poller = await attachOn(borrowThread(), cache);
  const seen = poller.run(({ state: { cache } }, gate) => {
    const poll = (most) => {
      let value = 'old';
      for (let count = 0; count < most && value === 'old'; count++) value = cache.getIfPresent('a');
      return value;
    };
    for (let round = 0; round < 10_000; round++) poll(1000);
    gate.arrive();
    return poll(Infinity);
  }, gate);
  await gate.reached();
  cache.put('a', 'new');
  expect(await seen).toBe('new');
});

test("an awaited hit resumes in its caller's async context, and keeps none alive", async () => {
  const { cache } = observed(frozen, () => ['loaded']);
  const requests = new AsyncLocalStorage();
  const serve = (id) =>
    requests.run({ id }, async () => {
      await cache.get('a');
      expect(requests.getStore()).toEqual({ id });
      return new WeakRef(requests.getStore());
    });
  await cache.get('a');
  const contexts = [await serve(1), await serve(2)];
  requests.disable();
  await setImmediate();
  globalThis.gc();
  expect(contexts.map((context) => context.deref())).toEqual([undefined, undefined]);
  expect(await cache.get('a')).toEqual(['loaded']);
});

test('a frozen copy is not stale after the cache is first shared', async () => {
  const { cache } = observed(frozen);
  cache.put('a', ['old']);
  cache.getIfPresent('a');
  await (await attachOn(borrowThread(), cache)).call('put', 'a', ['new']);
  expect(cache.getIfPresent('a')).toEqual(['new']);
});

test('frozen hits count for statistics, eviction, access time and refresh', () => {
  const { cache, ticker } = observed(
    (builder) => frozen(builder).maximumSize(2).expireAfterAccess(10).refreshAfterWrite(20),
    () => ['reloaded'],
  );
  cache.put('a', ['put']);
  const reads = range(3).map((turn) => {
    cache.put(turn, []);
    ticker.advance(9);
    return cache.getIfPresent('a');
  });
  expect([reads.flat(), cache.stats().hitCount]).toEqual([['put', 'put', 'reloaded'], 3]);
});

test("a thread's store of copies is bounded", () => {
  const { cache } = observed(frozen);
  const text = 'x'.repeat(2 ** 20);
  cache.put('first', { text });
  const first = cache.getIfPresent('first');
  for (const key of range(70)) {
    cache.put(key, { text });
    cache.getIfPresent(key);
  }
  expect(cache.getIfPresent('first') === first).toBe(false);
});
