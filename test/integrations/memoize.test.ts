import { once } from 'node:events';
import { threadId, Worker } from 'node:worker_threads';
import Keyv from 'keyv';
import { CacheBuilder, memoize, memoizeSync, memoizeTry } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { keyvTier, tiered } from 'threadcache/tiered';
import { describe, expect, test, vi } from 'vitest';
import { expectFailure } from '../support/failure.js';
import { blocking, double, fibonacci, nothing, square, where } from './memoized.js';

const builder = CacheBuilder.newBuilder();
const MARKER = '\0threadcache:undefined';

const MODES = {
  memoize: [memoize, (result) => result],
  memoizeSync: [memoizeSync, (result) => result],
  memoizeTry: [
    memoizeTry,
    (result) => {
      if (result.ok) return result.value;
      throw result.error;
    },
  ],
};

describe.each(
  Object.keys(MODES).flatMap((mode) => [
    [mode, 'a cache', (options) => options.build()],
    [mode, 'a builder', (options) => options],
  ]),
)('%s on %s', (mode, _, targetOf) => {
  function setUp(implementation, options = {}, base = builder) {
    const [memoizer, unwrap] = MODES[mode];
    const fn = vi.fn(implementation);
    const memoized = memoizer(targetOf(base), fn, { name: 'f', ...options });
    return { fn, memoized, call: async (...args) => unwrap(memoized(...args)) };
  }

  test('different arguments never share a result, and the same ones always do', async () => {
    const { fn, call } = setUp((...args) => args);
    const calls = [
      [1, 23],
      [12, 3],
      ['1', 23],
      [[1, 23]],
      [],
      [undefined],
      [null],
      [1],
      [1, undefined],
    ];
    for (const args of [...calls, ...calls]) expect(await call(...args)).toStrictEqual(args);
    expect(fn).toHaveBeenCalledTimes(calls.length);
  });

  test.each([undefined, null, 0, '', MARKER, `${MARKER}!`])('%j is remembered', async (result) => {
    const { fn, call } = setUp(() => result);
    expect([await call(), await call()]).toEqual([result, result]);
    expect(fn).toHaveBeenCalledOnce();
  });

  test('a failure reaches the caller as it is, and is not remembered', async () => {
    const error = new RangeError('no');
    const { fn, call } = setUp(() => 'fine');
    fn.mockImplementationOnce(() => {
      throw error;
    });
    await expect(call()).rejects.toBe(error);
    expect(await call()).toBe('fine');
  });

  test('invalidate forgets one call', async () => {
    const { fn, memoized, call } = setUp(() => fn.mock.calls.length);
    expect([await call('a'), await call('b')]).toEqual([1, 2]);
    memoized.invalidate('a');
    expect([await call('a'), await call('b')]).toEqual([3, 2]);
    expect(memoized.cache.getIfPresent(['f', 'b'])).toBe(2);
  });

  test.each([
    ['expireAfterWrite', '1s'],
    ['expireAfter', () => '1h'],
  ])("the ttl overrides the cache's %s", async (option, value) => {
    const ticker = new FakeTicker();
    const { call } = setUp(
      () => ticker.read(),
      { ttl: '10s' },
      builder.ticker(ticker)[option](value),
    );
    const results = [];
    for (const stepMs of [0, 9999, 1]) {
      ticker.advance(stepMs);
      results.push(await call());
    }
    expect(results).toEqual([0, 0, 10_000]);
  });

  test('a custom key stands for arguments that could not be a key', async () => {
    const { memoized, call } = setUp((_user, log) => log(), { key: (user) => user.id });
    expect([await call({ id: 1 }, () => 'a'), await call({ id: 1 }, () => 'b')]).toEqual([
      'a',
      'a',
    ]);
    memoized.invalidate({ id: 1 });
    expect(await call({ id: 1 }, () => 'c')).toBe('c');
    await expect(call({}, () => 'd')).rejects.toThrow('returned undefined');
    await expect(setUp(() => 1).call(() => {})).rejects.toMatchObject({ code: 'INVALID_KEY' });
  });
});

test('functions in one cache keep apart, and concurrent calls run once', async () => {
  const cache = builder.build();
  const slow = vi.fn(async () => undefined);
  const [ab, a] = [memoize(cache, slow, { name: 'ab' }), memoize(cache, () => 2, { name: 'a' })];
  expect(await Promise.all([ab(), ab(), a('b'), a()])).toEqual([undefined, undefined, 2, 2]);
  expect(slow).toHaveBeenCalledOnce();
});

test('a synchronous function may call itself, but not with the same arguments', () => {
  const fib = memoizeSync(builder, (n) => (n < 2 ? BigInt(n) : fib(n - 1) + fib(n - 2)));
  expect(fib(90)).toBe(2880067194370816120n);
  const loop = memoizeSync(builder, (n) => loop(n));
  expectFailure(() => loop(1), 'RECURSIVE_LOAD');
  expect(memoizeTry(builder, async () => 1)()).toMatchObject({ error: { code: 'WOULD_BLOCK' } });
});

test('any object with get and invalidate can hold the results', async () => {
  const target = { get: vi.fn(async (_key, load) => load()), invalidate: async () => 'gone' };
  const add = memoize(target, (a, b) => a + b, { name: 'add', ttl: '1s' });
  expect([await add(1, 2), await add.invalidate(1, 2)]).toEqual([3, 'gone']);
  expect(target.get).toHaveBeenCalledWith(['add', 1, 2], expect.any(Function), { ttl: 1000 });
});

test('a tiered cache carries results, undefined too, to another cache in front', async () => {
  const tier = keyvTier(new Keyv());
  const fn = vi.fn((result) => result);
  const [here, there] = [1, 2].map(() => memoize(tiered(builder, tier), fn, { name: 'f' }));
  for (const result of [1, undefined]) {
    expect([await here(result), await there(result)]).toEqual([result, result]);
  }
  expect(fn).toHaveBeenCalledTimes(2);
  await here.invalidate(1);
  await here(1);
  expect(fn).toHaveBeenCalledTimes(3);
});

describe("a builder's options", () => {
  test('refresh calls the function again with the same arguments', () => {
    const ticker = new FakeTicker();
    const stamp = memoizeSync(builder.ticker(ticker).refreshAfterWrite('1s'), (...args) => [
      ticker.read(),
      ...args,
    ]);
    stamp('a', undefined);
    ticker.advance('2s');
    expect(stamp('a', undefined)).toStrictEqual([2000, 'a', undefined]);
  });

  test('functions and the codec see results, never the marker for undefined', () => {
    const seen = { weigher: [], expireAfter: [], listener: [] };
    const echo = memoizeSync(
      builder
        .maximumWeight(100)
        .weigher((_key, result) => seen.weigher.push(result))
        .expireAfter((_key, result) => seen.expireAfter.push(result) * 1e6)
        .removalListener(({ value }) => seen.listener.push(value))
        .codec({ encode: (text) => Buffer.from(text), decode: (bytes) => `${Buffer.from(bytes)}` }),
      (text) => text,
    );
    const results = [undefined, 'a', '', MARKER];
    for (const result of results) {
      expect([echo(result), echo(result)]).toEqual([result, result]);
      echo.invalidate(result);
    }
    expect(seen).toEqual({ weigher: results, expireAfter: results, listener: results });
  });
});

describe('with a loader pool', () => {
  test('the function runs on another thread, with its arguments as they were', async () => {
    const args = [{ at: new Date(5), ids: [1n, null] }, undefined];
    const result = await where(...args);
    expect(result.args).toStrictEqual(args);
    expect(result.threadId).not.toBe(threadId);
  });

  test('it runs once per set of arguments in the whole process', async () => {
    const script = new URL('./memoize-thread.js', import.meta.url);
    const [[first], [second]] = await Promise.all(
      [1, 2].map(() => once(new Worker(script), 'message')),
    );
    expect(first).toEqual(second);
    const calls = first.map(({ call }) => call);
    expect(Math.max(...calls) - Math.min(...calls)).toBe(49);
  });

  test('it may call itself, on a pool of one thread', async () => {
    expect(await fibonacci(90)).toBe(2880067194370816120n);
    expect(fibonacci.cache.size()).toBe(91);
  });

  test('a synchronous caller can wait for an async function', () => {
    expect(blocking()).toBeGreaterThan(threadId);
  });

  test('named functions can share a cache and its pool', async () => {
    expect([await double(5), square(5), await nothing(5)]).toEqual([10, 25, undefined]);
    await expect(double.cache.get(['cube', 5])).rejects.toMatchObject({ code: 'NO_LOADER' });
  });
});

test('what cannot work is refused at once, with the remedy', async () => {
  const one = () => 1;
  const refused = (args, why) => expectFailure(() => memoize(...args), 'INVALID_OPTION', why);
  refused([builder.shared('a').loaderPool('/a.js'), one, { key: one }], 'loaderPool');
  refused([builder.refreshAfterWrite('1s'), one, { key: one }], 'refreshAfterWrite');
  refused([builder.weakKeys(), one], 'Remove weakKeys');
  const eager = builder.refreshAfterWrite('1h', { eager: true }).build(one);
  refused([eager, one, { name: 'one' }], 'eager');
  await eager.close();
  refused([builder.build(), one], 'needs a name');
  refused([builder.build(), one, { name: '' }], 'name');
  refused([one], 'takes a builder, or a cache');
  refused([builder, 'one'], 'function');
  refused([builder, one, { ttl: '10' }], 'ttl');
  refused([builder, one, { maxAge: 10 }], "'maxAge'");
  expectFailure(() => memoizeSync({ get: one, invalidate: one }, one), 'INVALID_OPTION', 'getSync');

  const taken = builder.shared('taken');
  const joined = [memoize(taken, one), memoize(taken, one)];
  refused([taken, () => 2], 'Give each a name');
  for (const { cache } of joined) await cache.close();
  expect(await memoize(taken, () => 2)()).toBe(2);

  const bound = memoize(builder.shared('bound'), one.bind(null));
  refused([builder.shared('bound'), (() => 2).bind(null)], 'Give each a name');
  await bound.cache.close();
});
