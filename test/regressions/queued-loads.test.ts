/** Loads that are queued for another thread, when the one that asked or the one to run them goes. */
import { attach, CacheBuilder } from 'threadcache';
import { describe, expect, test, vi } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { observed } from '../cache/fixtures.js';
import { buildPooled, closing, Gate, outcomeOf, startThread, until } from '../support/threads.js';

describe('a reload that an object queues just before it is closed', () => {
  async function readAndClose(load) {
    const seen = observed((builder) => builder.refreshAfterWrite('1m'), load);
    seen.cache.put('a', 'old');
    seen.ticker.advance('2m');
    const task = attach(seen.cache.handle());
    expect(task.getIfPresent('a')).toBe('old');
    await task.close();
    return seen;
  }

  test('still runs', async () => {
    const { cache, removals } = await readAndClose(() => 'new');
    await until(() => removals.length > 0);
    expect(removals).toEqual([['a', 'old', 'REPLACED']]);
    expect(audit(cache).claims).toBe(0);
  });

  test('reports its failure where it ran', async () => {
    const { errors } = await readAndClose(() => Promise.reject(new Error('down')));
    await until(() => errors.length > 0);
    expect(errors).toEqual([['a', 'down']]);
  });
});

describe('reloads back off after a failure that is not the loader’s', () => {
  test('when no thread has a loader', async () => {
    const { cache, ticker } = observed((builder) => builder.refreshAfterWrite('1m'), String);
    const errors = [];
    const survivor = closing(attach(cache.handle(), { onError: (e) => void errors.push(e.code) }));
    cache.put('a', 'old');
    await cache.close();
    ticker.advance('2m');
    for (let reads = 0; reads < 100; reads++) expect(survivor.getIfPresent('a')).toBe('old');
    expect(errors).toEqual(['NO_LOADER']);
  });

  test('when the pool cannot import its module', async () => {
    const { cache, ticker, errors } = buildPooled((scope) => {
      if (scope.isPoolThread) throw new Error('broken module');
      const [ticker, errors] = [new scope.FakeTicker(), []];
      const cache = scope.CacheBuilder.newBuilder()
        .shared(scope.name)
        .loaderPool(scope.url, { threads: 1 })
        .ticker(ticker)
        .refreshAfterWrite('1m')
        .onError((error) => void errors.push(error.code))
        .build(String);
      return { cache, ticker, errors, close: () => cache.close() };
    });
    cache.put('a', 'old');
    ticker.advance('2m');
    cache.getIfPresent('a');
    await until(() => errors.length > 0);
    expect(cache.getIfPresent('a')).toBe('old');
    expect(audit(cache).claims).toBe(0);
  });
});

test('a caller with its own function runs a queued load whose loader has gone', async () => {
  const creator = CacheBuilder.newBuilder().build(() => 'from the creator');
  const [first, second] = [1, 2].map(() => closing(attach(creator.handle())));
  const queued = outcomeOf(first.get('a'));
  const joined = outcomeOf(second.get('a', () => 'own'));
  await creator.close();
  expect(await joined).toEqual({ value: 'own' });
  await queued;
});

test('a new listener hears the removals that were waiting for a thread that has died', async () => {
  const cache = closing(CacheBuilder.newBuilder().build());
  const [thread, gate] = [startThread(), new Gate()];
  void thread.run(
    ({ attach, state }, handle, gate) => {
      state.cache = attach(handle, { removalListener() {} });
      gate.passSync();
    },
    cache.handle(),
    gate,
  );
  await gate.reached();
  cache.put('a', 'A');
  cache.invalidate('a');
  await thread.terminate();
  const heard = [];
  closing(attach(cache.handle(), { removalListener: ({ key }) => void heard.push(key) }));
  await until(() => heard.length > 0);
  expect(heard).toEqual(['a']);
});

test('cleanUp gets a job run whose sender died before it woke the server', async () => {
  const cache = closing(CacheBuilder.newBuilder().build(String));
  const guest = closing(attach(cache.handle()));
  await new Promise(setImmediate);
  // A waiting caller would wake it again, so no signal gets through until the caller has gone.
  const signals = vi.spyOn(internalsOf(guest).store.roster, 'wakeupOf');
  signals.mockReturnValue({ signal() {} });
  const abort = new AbortController();
  const outcome = outcomeOf(guest.get(1, { signal: abort.signal }));
  abort.abort();
  await outcome;
  await guest.close();
  signals.mockRestore();
  expect(audit(cache).mail).toBe(1);
  cache.cleanUp();
  await until(() => audit(cache).mail === 0);
});
