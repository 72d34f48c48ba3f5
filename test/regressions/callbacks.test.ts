/** What callers, listeners and tickers may do while a load or a timer is under way. */
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { nextTurn, observed } from '../cache/fixtures.js';
import { closing, outcomeOf, until } from '../support/threads.js';

describe('a key object that is changed during its load', () => {
  const nameOf = async (key) => {
    await nextTurn();
    return `user ${key.ids[0]}`;
  };

  test('does not put one key’s value under another', async () => {
    const { cache } = observed(undefined, nameOf);
    const key = { ids: [0] };
    const gets = [1, 2].map((id) => {
      key.ids[0] = id;
      return cache.get(key);
    });
    expect(await Promise.all(gets)).toEqual(['user 1', 'user 2']);
    expect(cache.getIfPresent({ ids: [1] })).toBe('user 1');
  });

  test('does not fail a loadAll', async () => {
    const loadAll = (keys) => Promise.all(keys.map(async (key) => [key, await nameOf(key)]));
    const { cache } = observed(undefined, { load: nameOf, loadAll });
    const key = { ids: [1] };
    const all = cache.getAll([key]);
    key.ids[0] = 2;
    expect((await all).get(key)).toBe('user 1');
    expect(cache.getIfPresent({ ids: [2] })).toBeUndefined();
  });

  test('reaches the loader as it was given, in its order and with its types', async () => {
    const make = () => ({ z: new Date(1), y: new Uint8Array([2]), x: Buffer.from([3]) });
    const { cache } = observed();
    const key = make();
    let seen;
    await cache.get(key, (given) => (seen = given));
    key.z.setTime(9);
    key.y[0] = key.x[0] = 9;
    expect(Object.entries(seen)).toStrictEqual(Object.entries(make()));
  });
});

test('a listener that runs inside a loader is no part of that load', async () => {
  let heard;
  const cache = closing(
    CacheBuilder.newBuilder()
      .removalListener(() => void (heard = outcomeOf(cache.get('a'))))
      .build(() => {
        cache.invalidate('b');
        return 'A';
      }),
  );
  cache.put('b', 'B');
  expect(await cache.get('a')).toBe('A');
  expect(await heard).toEqual({ value: 'A' });
});

describe('a ticker that throws', () => {
  function withBrokenTicker(builder) {
    const errors = [];
    let isBroken = false;
    const read = () => {
      if (isBroken) throw new Error('no time');
      return 0;
    };
    const cache = builder
      .ticker({ read })
      .expireAfterWrite('1m')
      .onError((error) => void errors.push(error.message))
      .build((key) => key);
    closing(cache).put('a', 'A');
    isBroken = true;
    return { cache, errors };
  }

  test('in cleanUpEvery goes to onError, and does not end the process', async () => {
    const { errors } = withBrokenTicker(CacheBuilder.newBuilder().cleanUpEvery(1));
    await until(() => errors.length > 0);
    expect(errors[0]).toBe('no time');
  });

  test('in refresh goes to onError, and does not reject', async () => {
    const { cache, errors } = withBrokenTicker(CacheBuilder.newBuilder());
    await cache.refresh('a');
    expect(errors).toEqual(['no time']);
  });
});
