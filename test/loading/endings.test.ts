/** Loads that end in an error, an abort, a timeout or a close. */
import { getEventListeners } from 'node:events';
import { attach, CacheError } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { manualLoader, nextTurn, observed, range } from '../cache/fixtures.js';
import {
  attachOn,
  borrowThread,
  closing,
  Gate,
  outcomeOf,
  PLACES,
  until,
} from '../support/threads.js';

const TIMED_OUT = { error: 'LOAD_TIMEOUT' };

describe("another thread's error", () => {
  class HttpError extends Error {}

  /** What this thread gets from a load on another, which throws its `state.error`. */
  async function errorFrom(makeError, configure?) {
    const { cache } = observed(configure);
    await attachOn(borrowThread(), cache, makeError);
    return cache.get('a').then(
      () => 'no error',
      (error) => ({ error }),
    );
  }

  test('keeps its class, message, stack, cause and the properties that can be copied', async () => {
    const { error } = await errorFrom(({ state }) => {
      const loader = function failingLoader() {
        const error = new RangeError('too far', { cause: new TypeError('inner') });
        throw Object.assign(error, { code: 'E_FAR', at: [1n], retry() {} });
      };
      state.options = { loader };
    });
    expect(error).toBeInstanceOf(RangeError);
    expect(error).toMatchObject({
      name: 'RangeError',
      message: 'too far',
      code: 'E_FAR',
      at: [1n],
    });
    expect([error.cause, error.retry]).toEqual([new TypeError('inner'), undefined]);
    expect(error.stack).toContain('failingLoader');
  });

  test('may be a DOMException, a CacheError, or no error at all', async () => {
    const aborted = await errorFrom(({ state }) => {
      state.options = { loader: () => AbortSignal.abort().throwIfAborted() };
    });
    expect([aborted.error instanceof DOMException, aborted.error.name]).toEqual([
      true,
      'AbortError',
    ]);
    const empty = await errorFrom(({ state }) => void (state.options = { loader: () => {} }));
    expect([empty.error instanceof CacheError, empty.error.code]).toEqual([true, 'NO_VALUE']);
    const nothing = await errorFrom(({ state }) => {
      state.options = { loader: () => Promise.reject() };
    });
    expect(nothing).toStrictEqual({ error: undefined });
  });

  test('has its own class where that is registered', async () => {
    const throwHttpError = ({ state }) => {
      class HttpError extends Error {
        name = 'HttpError';
        status = 503;
      }
      state.options = { classes: { HttpError }, loader: () => Promise.reject(new HttpError('no')) };
    };
    const known = await errorFrom(throwHttpError, (builder) => builder.classes({ HttpError }));
    const unknown = await errorFrom(throwHttpError);
    expect([known, unknown].map(({ error }) => error instanceof HttpError)).toEqual([true, false]);
    for (const { error } of [known, unknown]) {
      expect(error).toMatchObject({ name: 'HttpError', message: 'no', status: 503 });
    }
  });
});

describe("a caller's signal", () => {
  test('that has already fired starts no load', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const signal = AbortSignal.abort('why');
    await expect(cache.get('a', { signal })).rejects.toBe('why');
    await expect(cache.get('a', load, { signal })).rejects.toBe('why');
    await expect(cache.getAll(['a'], { signal })).rejects.toBe('why');
    expect(calls).toEqual([]);
  });

  test('is left with no listener', async () => {
    const { cache } = observed(undefined, async (key) => (key === 'bad' ? undefined : key));
    const { signal } = new AbortController();
    await cache.get('a', { signal });
    await outcomeOf(cache.get('bad', { signal }));
    await cache.getAll(['b', 'c'], { signal });
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('leaves the load to finish, even if that then fails with nobody waiting', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const controller = new AbortController();
    const gets = ['a', 'b'].map((key) => outcomeOf(cache.get(key, controller)));
    controller.abort(new Error('gave up'));
    expect(await Promise.all(gets)).toEqual([{ error: 'gave up' }, { error: 'gave up' }]);
    calls[0].resolve(1);
    calls[1].reject(new Error('unheard'));
    await nextTurn();
    expect([...cache.asMap()]).toEqual([['a', 1]]);
  });
});

describe.each(PLACES)('with callers on %s', (_, place) => {
  test('loadTimeout aborts the loader, fails every waiter and ignores a late result', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed((builder) => builder.loadTimeout(30), load);
    const other = await attachOn(place(), cache);
    const asked = new Gate();
    const get = outcomeOf(cache.get('a'));
    const otherGet = other.run(({ state, outcomeOf }, asked) => {
      const get = outcomeOf(state.cache.get('a'));
      asked.arrive();
      return get;
    }, asked);
    asked.reachedSync();
    expect([await get, await otherGet]).toEqual([TIMED_OUT, TIMED_OUT]);
    expect(calls[0].signal.reason.code).toBe('LOAD_TIMEOUT');
    calls[0].resolve('late');
    await nextTurn();
    expect(cache.getIfPresent('a')).toBeUndefined();
    expect(cache.stats()).toMatchObject({ loadExceptionCount: calls.length, loadSuccessCount: 0 });
  });

  test('close aborts its loaders, and another waiter takes their loads over', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const other = await attachOn(place(), cache, ({ state }) => {
      state.options = { loader: () => 'taken over' };
    });
    const get = outcomeOf(cache.get('a'));
    await other.run(({ state }) => void (state.get = state.cache.get('a')));
    await cache.close();
    expect([await get, calls[0].signal.reason.code]).toEqual([{ error: 'CLOSED' }, 'CLOSED']);
    calls[0].resolve('late');
    expect(await other.run(({ state }) => state.get)).toBe('taken over');
    expect(await other.call('getIfPresent', 'a')).toBe('taken over');
  });

  test('a waiter that closes leaves the load to the others', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const other = await attachOn(place(), cache);
    const asking = outcomeOf(other.call('get', 'a'));
    await until(() => calls.length > 0);
    const get = cache.get('a');
    await other.call('close');
    calls[0].resolve(1);
    expect([await asking, await get]).toEqual([{ error: 'CLOSED' }, 1]);
  });

  test('a waiter with no loader gets NO_LOADER when the only loader closes', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const other = await attachOn(place(), cache);
    const asking = outcomeOf(other.call('get', 'a'));
    await until(() => calls.length > 0);
    await cache.close();
    expect(await asking).toEqual({ error: 'NO_LOADER' });
  });
});

test('a waiter times out while a synchronous loader blocks another thread', async () => {
  const gate = new Gate();
  const { cache } = observed((builder) => builder.loadTimeout(30));
  const other = await attachOn(borrowThread(), cache);
  const blocked = other.run(({ state }, gate) => {
    return state.cache.getSync('a', () => (gate.passSync(), 'late'));
  }, gate);
  await gate.reached();
  expect(await outcomeOf(() => cache.getSync('a', () => 'not called'))).toEqual(TIMED_OUT);
  expect(await cache.get('a', () => 'fresh')).toBe('fresh');
  gate.open();
  expect([await blocked, cache.getIfPresent('a')]).toEqual(['late', 'fresh']);
});

test('a reload that times out keeps the old value and goes to onError', async () => {
  const { cache, errors } = observed((builder) => builder.loadTimeout(10), manualLoader().load);
  cache.put('a', 'old');
  await cache.refresh('a');
  expect([cache.getIfPresent('a'), errors]).toEqual(['old', [['a', 'LOAD_TIMEOUT']]]);
});

test('a loader that ends in time is never aborted', async () => {
  const signals = [];
  const { cache } = observed(
    (builder) => builder.loadTimeout('30d'),
    (key, { signal }) => (signals.push(signal), new Promise((r) => setTimeout(r, 10, key))),
  );
  expect(await cache.get('a')).toBe('a');
  await cache.close();
  expect(signals[0].aborted).toBe(false);
});

test('a refresh resolves when its cache is closed under it', async () => {
  const { cache } = observed(undefined, manualLoader().load);
  const second = closing(attach(cache.handle()));
  const refresh = cache.refresh('a');
  await cache.close();
  await refresh;
  expect(second.size()).toBe(0);
});

describe.each([
  ['get', (cache, key, signal) => cache.get(key, { signal })],
  ['getAll', (cache, key, signal) => cache.getAll([key], { signal })],
])('callers of %s with a signal', (_, call) => {
  test('share one listener, which ends all their waits', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed(undefined, load);
    const controller = new AbortController();
    const listeners = () => getEventListeners(controller.signal, 'abort').length;
    const [first, ...rest] = range(20).map((key) => call(cache, key, controller.signal));
    calls[0].resolve('value');
    await first;
    expect(listeners()).toBe(1);
    controller.abort('enough');
    const reasons = (await Promise.allSettled(rest)).map(({ reason }) => reason);
    expect([reasons, listeners()]).toEqual([rest.map(() => 'enough'), 0]);
  });

  test('leave when a signal that is wrapped in a proxy fires', async () => {
    const { load, calls } = manualLoader();
    const controller = new AbortController();
    const waiting = call(observed(undefined, load).cache, 'a', new Proxy(controller.signal, {}));
    controller.abort('enough');
    calls[0].resolve('value');
    await expect(waiting).rejects.toBe('enough');
  });

  test('are not kept in memory by a load that goes on', async () => {
    const { cache } = observed(undefined, manualLoader().load);
    const leave = async () => {
      const controller = new AbortController();
      const waiting = call(cache, 'a', controller.signal);
      controller.abort({});
      return waiting.catch((reason) => new WeakRef(reason));
    };
    const reason = await leave();
    await nextTurn();
    gc();
    expect(reason.deref()).toBeUndefined();
  });
});
