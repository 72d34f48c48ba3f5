/** Waits that could never end. */
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { codeOf, manualLoader, nextTurn, observed, range } from '../cache/fixtures.js';
import { attachOn, borrowThread, closing, Gate, outcomeOf, until } from '../support/threads.js';

const RECURSIVE = { error: 'RECURSIVE_LOAD' };
const WOULD_BLOCK = { error: 'WOULD_BLOCK' };

describe('on one thread', () => {
  test.each(['get', 'getSync'])('a loader that calls %s for its own key', async (method) => {
    const { cache } = observed(undefined, (key) => cache[method](key));
    expect(await outcomeOf(() => cache.get('a'))).toEqual(RECURSIVE);
    expect(await cache.get('a', () => 1)).toBe(1);
  });

  test('a loadAll that asks for one of its own keys', async () => {
    const loadAll = async (keys) => [[keys[0], await cache.get(keys[1])]];
    const { cache } = observed(undefined, { load: () => 1, loadAll });
    expect(await outcomeOf(cache.getAll(['a', 'b']))).toEqual(RECURSIVE);
  });

  test('a loader that refreshes its own key', async () => {
    const { cache, errors } = observed(undefined, (key) => cache.refresh(key).then(() => 1));
    expect([await cache.get('a'), errors]).toEqual([1, [['a', 'RECURSIVE_LOAD']]]);
  });

  test('a reload may read the value that it replaces', async () => {
    const { cache } = observed(undefined, async (key) => (await cache.get(key)) + 1);
    cache.put('a', 1);
    await cache.refresh('a');
    expect(cache.getIfPresent('a')).toBe(2);
  });

  test('a ring of keys, after an await, when the signal is passed on', async () => {
    const { cache } = observed(undefined, async (key, { signal }) => {
      await nextTurn();
      return cache.get((key + 1) % 5, { signal });
    });
    const outcomes = await Promise.all([0, 3].map((key) => outcomeOf(cache.get(key))));
    expect(outcomes).toEqual([RECURSIVE, RECURSIVE]);
  });

  test('without the signal, loadTimeout ends it', async () => {
    const load = (key) => nextTurn().then(() => cache.get(key));
    const { cache } = observed((builder) => builder.loadTimeout(20), load);
    expect(await outcomeOf(cache.get('a'))).toEqual({ error: 'LOAD_TIMEOUT' });
  });

  test('a cycle through two caches', async () => {
    const first = observed(undefined, (key) => second.get(key)).cache;
    const second = observed(undefined, (key) => first.get(key)).cache;
    expect(await outcomeOf(first.get('a'))).toEqual(RECURSIVE);
  });

  test('Fibonacci numbers are no cycle', async () => {
    const { cache } = observed(undefined, async (n, { signal }) => {
      if (n < 2) return BigInt(n);
      const [a, b] = await Promise.all([1, 2].map((back) => cache.get(n - back, { signal })));
      return a + b;
    });
    expect(await cache.get(90)).toBe(2880067194370816120n);
    expect(String(await cache.get(400))).toHaveLength(84);
    expect(cache.stats().loadCount).toBe(401);
    const sync = observed(undefined, (n) =>
      n < 2 ? n : sync.getSync(n - 1) + sync.getSync(n - 2),
    ).cache;
    expect(sync.getSync(70)).toBe(190392490709135);
  });

  test('thousands of loads may wait for one', async () => {
    const { cache } = observed(undefined, async (key) =>
      key === 'base' ? nextTurn().then(() => 1) : key + (await cache.get('base')),
    );
    expect((await cache.getAll(range(5000))).get(4999)).toBe(5000);
  });

  test('a cycle is found beside 40,000 other waits', async () => {
    const { load, calls } = manualLoader();
    const inner = observed(undefined, { load, loadAll: load }).cache;
    const outer = observed(undefined, { load, loadAll: (keys) => inner.getAll(keys) }).cache;
    const keys = range(20_000);
    const others = outer.getAll(keys);
    const { cache } = observed(undefined, (key) => cache.get(1 - key));
    expect(await outcomeOf(cache.get(0))).toEqual(RECURSIVE);
    calls[0].resolve(keys.map((key) => [key, key]));
    expect((await others).size).toBe(keys.length);
  });

  test('recursion that overflows the stack leaves no key stuck', () => {
    const { cache } = observed(undefined, (n) => (n === 0 ? 0 : cache.getSync(n - 1) + 1));
    expect(() => cache.getSync(100_000)).toThrow(RangeError);
    for (let n = 100_000; n > 98_000; n--) expect(cache.getSync(n, () => -n)).toBe(-n);
  });

  test('getSync of an asynchronous load is WOULD_BLOCK, and the load goes on', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const get = cache.get('a');
    expect(['a', 'b'].map((key) => codeOf(() => cache.getSync(key)))).toEqual([
      'WOULD_BLOCK',
      'WOULD_BLOCK',
    ]);
    for (const { key, resolve } of calls) resolve(key);
    expect([await get, await cache.get('b'), calls.length]).toEqual(['a', 'b', 2]);
  });
});

describe('across threads', () => {
  const crossing = ({ state, outcomeOf }, gate, method, own, wanted) => {
    const [first, second] = [state[own[0]], state[wanted[0]]];
    const load = () => (gate.passSync(), second[method](wanted[1], () => 'not reached'));
    return outcomeOf(() => first[method](own[1], load));
  };

  /** Two threads, each with `state.cache` and `state.second`. */
  async function twoThreads() {
    const [first, second] = [observed().cache, observed().cache];
    const join = async () => {
      const thread = await attachOn(borrowThread(), first);
      await thread.run(({ attach, state }, handle) => {
        state.second = attach(handle);
      }, second.handle());
      return thread;
    };
    return Promise.all([join(), join()]);
  }

  test.each([
    ['get', 'cache'],
    ['get', 'second'],
    ['getSync', 'cache'],
    ['getSync', 'second'],
  ])('two loaders that %s each other, one in %s', async (method, where) => {
    const [threads, gate] = [await twoThreads(), new Gate()];
    const keys = [
      ['cache', 'a'],
      [where, 'b'],
    ];
    const outcomes = threads.map((t, i) => t.run(crossing, gate, method, keys[i], keys[1 - i]));
    await gate.reached(2);
    gate.open();
    expect(await Promise.all(outcomes)).toEqual([RECURSIVE, RECURSIVE]);
  });

  test.each(['cache', 'second'])(
    'two threads block on loads of the other, one in %s',
    async (where) => {
      const [threads, gate] = [await twoThreads(), new Gate()];
      const keys = [
        ['cache', 'a'],
        [where, 'b'],
      ];
      const block = async ({ state, outcomeOf, sleep }, gate, own, wanted) => {
        const loading = state[own[0]].get(own[1], () => sleep(1, 'loaded'));
        gate.passSync();
        const outcome = outcomeOf(() => state[wanted[0]].getSync(wanted[1], () => 'not reached'));
        await loading;
        return outcome;
      };
      const pending = threads.map((thread, i) => thread.run(block, gate, keys[i], keys[1 - i]));
      await gate.reached(2);
      gate.open();
      const outcomes = await Promise.all(pending);
      expect(outcomes).toContainEqual(WOULD_BLOCK);
      for (const outcome of outcomes)
        expect([WOULD_BLOCK, { value: 'loaded' }]).toContainEqual(outcome);
    },
  );

  test("getSync waits for another thread's asynchronous load", async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const other = await attachOn(borrowThread(), cache);
    const blocked = other.call('getSync', 'a');
    await until(() => calls.length > 0);
    calls[0].resolve('value');
    expect(await blocked).toBe('value');
  });

  test('getSync runs a load that was queued for its own thread', async () => {
    const gate = new Gate();
    const { cache } = observed(undefined, (key) => key + key);
    const other = await attachOn(borrowThread(), cache);
    const queued = other.run(({ state }, gate) => {
      const get = state.cache.get('a');
      gate.arrive();
      return get;
    }, gate);
    gate.reachedSync();
    expect([cache.getSync('a'), await queued, cache.stats().loadCount]).toEqual(['aa', 'aa', 1]);
  });

  test('a loader that needs a load from the creator, which is blocked on it', async () => {
    const gate = new Gate();
    const cache = closing(CacheBuilder.newBuilder().build((key) => key + key));
    const other = await attachOn(borrowThread(), cache);
    const outer = other.run(({ state, outcomeOf }, gate) => {
      return outcomeOf(() =>
        state.cache.getSync('a', () => (gate.arrive(), state.cache.getSync('b'))),
      );
    }, gate);
    gate.reachedSync();
    const outcomes = await Promise.all([outcomeOf(() => cache.getSync('a')), outer]);
    for (const outcome of outcomes) expect([WOULD_BLOCK, { value: 'bb' }]).toContainEqual(outcome);
  });

  test('the same when that loader awaits the load', async () => {
    const gate = new Gate();
    const cache = closing(
      CacheBuilder.newBuilder()
        .loadTimeout('5s')
        .build((key) => key + key),
    );
    const other = await attachOn(borrowThread(), cache);
    const outer = other.run(({ state }, gate) => {
      return state.cache.get('a', () => (gate.arrive(), state.cache.get('b')));
    }, gate);
    gate.reachedSync();
    expect(await outcomeOf(() => cache.getSync('a'))).toEqual(WOULD_BLOCK);
    expect(await outer).toBe('bb');
  });

  test("a loader that awaits a load running on the blocked thread's event loop", async () => {
    const gate = new Gate();
    const { cache } = observed((builder) => builder.loadTimeout('5s'));
    const other = await attachOn(borrowThread(), cache);
    const inner = cache.get('b', () => nextTurn().then(() => 'inner'));
    const outer = other.run(({ state }, gate) => {
      return state.cache.get('a', () => (gate.arrive(), state.cache.get('b', () => 'not reached')));
    }, gate);
    gate.reachedSync();
    expect(codeOf(() => cache.getSync('a', () => 'not reached'))).toBe('WOULD_BLOCK');
    expect([await inner, await outer]).toEqual(['inner', 'inner']);
  });
});
