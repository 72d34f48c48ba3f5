import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  AbstractCache,
  AbstractLoadingCache,
  CacheBuilder,
  CacheLoader,
  RemovalCause,
  RemovalListeners,
  SimpleForwardingCache,
  SimpleForwardingLoadingCache,
} from 'threadcache';
import { describe, expect, test, vi } from 'vitest';
import { expectFailure } from '../support/failure.js';

describe('AbstractCache', () => {
  class MapCache extends AbstractCache {
    map = new Map();
    getIfPresent = vi.fn((key) => this.map.get(key));
    put(key, value) {
      this.map.set(key, value);
    }
    invalidate(key) {
      this.map.delete(key);
    }
  }

  test('makes the bulk methods from those for one key', () => {
    const cache = new MapCache();
    cache.putAll(Object.entries({ a: 0, b: null, c: 3 }));
    cache.invalidateAll(['c']);
    expect([...cache.getAllPresent(['b', 'c', 'a', 'b'])].flat()).toEqual(['b', null, 'a', 0]);
    expect(cache.getIfPresent).toHaveBeenCalledTimes(3);
    expectFailure(() => cache.invalidateAll('ab'), 'INVALID_KEY');
    expectFailure(() => cache.invalidateAll(undefined), 'INVALID_KEY');
  });

  test('names what the subclass does not support', async () => {
    const cache = new MapCache();
    const methods = 'getSync invalidateAll size stats asMap inspect memoryUsage handle'.split(' ');
    for (const method of methods) {
      expectFailure(() => cache[method](), 'UNSUPPORTED', 'MapCache', method);
    }
    await expect(cache.get('a', () => 1)).rejects.toMatchObject({ code: 'UNSUPPORTED' });
    await expect(cache[Symbol.asyncDispose]()).resolves.toBeUndefined();
  });
});

test('AbstractLoadingCache makes getAll and the aliases from get', async () => {
  class Doubler extends AbstractLoadingCache {
    get = vi.fn(async (key) => key * 2);
  }
  const cache = new Doubler();
  expect([...(await cache.getAll([2, 1, 2]))].flat()).toEqual([2, 4, 1, 2]);
  expect(cache.get).toHaveBeenCalledTimes(2);
  expect([await cache.getUnchecked(3), await cache.apply(4)]).toEqual([6, 8]);
  await expect(cache.refresh(1)).rejects.toMatchObject({ code: 'UNSUPPORTED' });
});

describe('forwarding', () => {
  const load = () => 1;
  const options = { ttl: 5 };
  const RETURNING = [
    ['getIfPresent', 'k'],
    ['getAllPresent', ['k']],
    ['get', 'k', load, options],
    ['getSync', 'k', load, options],
    ['inspect', 'k'],
    ...['size', 'stats', 'asMap', 'memoryUsage', 'handle', 'close'].map((method) => [method]),
  ];
  const SILENT = [
    ['put', 'k', 'v', options],
    ['putAll', [['k', 'v']]],
    ['invalidate', 'k'],
    ['invalidateAll'],
    ['invalidateAll', undefined],
    ['invalidateAll', ['k']],
    ['cleanUp'],
  ];
  const LOADING = [
    ...['get', 'getUnchecked', 'apply', 'getAll'].map((method) => [method, 'k', options]),
    ['getSync', 'k'],
    ['refresh', 'k'],
  ];
  const echo = (calls) =>
    new Proxy(
      {},
      {
        get:
          (_, method) =>
          (...args) =>
            calls.push([method, ...args]),
      },
    );

  test.each([
    [SimpleForwardingCache, RETURNING],
    [SimpleForwardingLoadingCache, [...RETURNING, ...LOADING]],
  ])('passes each call on as it came (%#)', (Forwarding, returning) => {
    const calls = [];
    const cache = new Forwarding(echo(calls));
    for (const [method, ...args] of returning) expect(cache[method](...args)).toBe(calls.length);
    for (const [method, ...args] of SILENT) cache[method](...args);
    expect(calls).toStrictEqual([...returning, ...SILENT]);
  });

  test('a decorator overrides one method of a real cache', async () => {
    class IgnoringCase extends SimpleForwardingLoadingCache {
      get(key) {
        return super.get(key.toLowerCase());
      }
    }
    const cache = new IgnoringCase(CacheBuilder.newBuilder().build((key) => `${key}!`));
    expect([await cache.get('A'), await cache.get('a'), cache.size()]).toEqual(['a!', 'a!', 1]);
  });
});

test('CacheLoader.from takes a function of the key or of nothing', () => {
  const build = (load) => CacheBuilder.newBuilder().build(CacheLoader.from(load));
  expect([build((key) => key + 1).getSync(1), build(() => 7).getSync(1)]).toEqual([2, 7]);
  expectFailure(() => CacheLoader.from(7), 'INVALID_OPTION', 'CacheLoader.from');
});

test('an asynchronous listener hears later and in order, and its errors reach onError', async () => {
  const heard = [];
  const errors = [];
  const listener = RemovalListeners.asynchronous(({ key, cause }) => {
    heard.push(`${key} ${cause}`);
    if (key === 'a') throw new Error('thrown');
    return key === 'b' ? Promise.reject(new Error('rejected')) : undefined;
  });
  const cache = CacheBuilder.newBuilder()
    .maximumSize(0)
    .removalListener(listener)
    .onError((error, key) => errors.push(`${key} ${error.message}`))
    .build();
  for (const key of 'abc') cache.put(key, 1);
  await Promise.resolve();
  expect(heard).toEqual([]);
  await nextTurn();
  expect(heard).toEqual([...'abc'].map((key) => `${key} ${RemovalCause.SIZE}`));
  expect(errors).toEqual(['a thrown', 'b rejected']);
});
