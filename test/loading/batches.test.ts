import Keyv from 'keyv';
import { attach, CacheBuilder, memoize } from 'threadcache';
import { keyvTier, tiered } from 'threadcache/tiered';
import { describe, expect, test } from 'vitest';
import { codeOf, manualLoader, nextTurn, observed, range } from '../cache/fixtures.js';
import { audit } from '../support/audit.js';
import {
  attachOn,
  borrowThread,
  buildPooled,
  closing,
  Gate,
  outcomeOf,
  startThread,
  until,
} from '../support/threads.js';

/** So long that only a full batch starts. */
const NEVER = '1h';

function batching(options, configure = (builder) => builder) {
  const batches = [];
  const loader = {
    load: (key) => `single ${key}`,
    loadAll(keys) {
      batches.push(keys);
      return keys.filter((key) => key !== 'left out').map((key) => [key, `batched ${key}`]);
    },
  };
  return { ...observed((builder) => configure(builder.batchLoads(options)), loader), batches };
}

describe('on one thread', () => {
  test('misses become one call, in which each key comes once', async () => {
    const { cache, batches } = batching();
    cache.put('present', 'put');
    const values = await Promise.all(['a', 'b', 'present', 'a'].map((key) => cache.get(key)));
    expect(values).toEqual(['batched a', 'batched b', 'put', 'batched a']);
    expect(batches).toEqual([['a', 'b']]);
    expect([cache.stats().loadSuccessCount, audit(cache).claims]).toEqual([1, 0]);
  });

  test('a batch starts when it is full, and the rest wait for theirs', async () => {
    const { cache, batches } = batching({ maxSize: 3, maxDelay: NEVER });
    const gets = range(5).map((key) => cache.get(key));
    await Promise.all(gets.slice(0, 3));
    expect(batches).toEqual([[0, 1, 2]]);
    await Promise.all([...gets, cache.get(5)]);
    expect(batches[1]).toEqual([3, 4, 5]);
  });

  test('a batch waits out a delay of many heartbeats', async () => {
    const { cache, batches } = batching({ maxDelay: 120 });
    const startMs = performance.now();
    await Promise.all([cache.get('a'), cache.get('b')]);
    expect(performance.now() - startMs).toBeGreaterThan(100);
    expect(batches).toEqual([['a', 'b']]);
  });

  test('a key left out fails its own callers alone', async () => {
    const { cache } = batching();
    const outcomes = await Promise.all(['a', 'left out'].map((key) => outcomeOf(cache.get(key))));
    expect(outcomes).toEqual([{ value: 'batched a' }, { error: 'NO_VALUE' }]);
  });

  test('a failed call fails every caller, and the next miss loads again', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed((builder) => builder.batchLoads({ maxSize: 2 }), {
      load,
      loadAll: load,
    });
    const outcomes = Promise.all(['a', 'b'].map((key) => outcomeOf(cache.get(key))));
    calls[0].reject(new Error('down'));
    expect(await outcomes).toEqual([{ error: 'down' }, { error: 'down' }]);
    const again = Promise.all(['a', 'b'].map((key) => cache.get(key)));
    calls[1].resolve(Object.entries({ b: 2, a: 1 }));
    expect(await again).toEqual([1, 2]);
  });

  test('reloads share the batch with misses', async () => {
    const { cache, ticker, batches } = batching({ maxSize: 3, maxDelay: NEVER }, (builder) =>
      builder.refreshAfterWrite('1m'),
    );
    cache.putAll(Object.entries({ due: 'old', refreshed: 'old' }));
    ticker.advance('2m');
    expect(await cache.get('due')).toBe('old');
    await Promise.all([cache.refresh('refreshed'), cache.get('new')]);
    expect(batches).toEqual([['due', 'refreshed', 'new']]);
    expect(cache.getIfPresent('due')).toBe('batched due');
  });

  test('a batch of reloads alone starts too, and one left out keeps its value', async () => {
    const { cache, ticker, errors } = batching({}, (builder) => builder.refreshAfterWrite('1m'));
    cache.put('left out', 'old');
    ticker.advance('2m');
    await cache.get('left out');
    await until(() => errors.length > 0);
    expect([errors, cache.getIfPresent('left out')]).toEqual([[['left out', 'NO_VALUE']], 'old']);
  });

  test('getSync, getAll and a caller with its own function wait for no batch', async () => {
    const { cache, batches } = batching({ maxDelay: NEVER });
    const queued = cache.get('queued');
    expect([cache.getSync('a'), cache.getSync('queued')]).toEqual(['single a', 'single queued']);
    expect([await queued, await cache.get('b', () => 'own')]).toEqual(['single queued', 'own']);
    await cache.getAll(['c', 'd']);
    expect(batches).toEqual([['c', 'd']]);
  });

  test('a write beats a load that is waiting for its batch', async () => {
    const { cache } = batching();
    const loading = cache.get('a');
    cache.put('a', 'written');
    expect([await loading, cache.getIfPresent('a')]).toEqual(['batched a', 'written']);
  });

  test('a key that is invalidated and asked for again comes once, and is stored', async () => {
    const { cache, batches } = batching();
    const before = cache.get('a');
    cache.invalidate('a');
    expect(await Promise.all([before, cache.get('a')])).toEqual(['batched a', 'batched a']);
    expect([batches, cache.getIfPresent('a')]).toEqual([[['a']], 'batched a']);
  });

  test('a timeout tells each caller of its own key', async () => {
    const { cache } = observed((builder) => builder.batchLoads().loadTimeout(1), {
      load: String,
      loadAll: () => new Promise(() => {}),
    });
    const errors = await Promise.all(['a', 'b'].map((key) => cache.get(key).catch(String)));
    expect(errors).toEqual([expect.stringContaining("'a'"), expect.stringContaining("'b'")]);
  });

  test('eager refresh keeps to maxSize', async () => {
    const { cache, ticker, batches } = batching({ maxSize: 4 }, (builder) =>
      builder.refreshAfterWrite(40, { eager: true }),
    );
    cache.putAll(range(10).map((key) => [key, 'old']));
    ticker.advance('1s');
    await until(() => batches.flat().length === 10);
    expect(batches.map((keys) => keys.length)).toEqual([4, 4, 2]);
  });

  test('the loader gets each key as it was asked for', async () => {
    const { cache, batches } = batching();
    const key = { id: 0 };
    await Promise.all(range(2).map((id) => cache.get(Object.assign(key, { id }))));
    expect(batches).toEqual([[{ id: 0 }, { id: 1 }]]);
  });

  test('a loadAll that needs a key of its own batch is refused', async () => {
    const { cache } = observed((builder) => builder.batchLoads(), {
      load: String,
      loadAll: async (keys) => [[keys[0], await cache.get(keys[1])]],
    });
    const outcomes = await Promise.all(['a', 'b'].map((key) => outcomeOf(cache.get(key))));
    expect(outcomes).toEqual([{ error: 'RECURSIVE_LOAD' }, { error: 'RECURSIVE_LOAD' }]);
  });

  test('closing rejects the callers, and leaves a reload to the creator', async () => {
    const { cache, ticker, batches } = batching({ maxDelay: NEVER }, (builder) =>
      builder.refreshAfterWrite('1m'),
    );
    cache.put('due', 'old');
    ticker.advance('2m');
    const task = attach(cache.handle());
    task.getIfPresent('due');
    const missed = outcomeOf(task.get('a'));
    await task.close();
    expect(await missed).toEqual({ error: 'CLOSED' });
    await until(() => batches.length > 0);
    expect(batches).toEqual([['due']]);
  });

  test('a tiered cache batches what neither tier has', async () => {
    const loadAll = (keys) => keys.filter((key) => key !== 'c').map((key) => [key, `${keys}`]);
    const builder = CacheBuilder.newBuilder()
      .expireAfterWrite('1m')
      .batchLoads({ maxSize: 3, maxDelay: NEVER });
    const cache = closing(tiered(builder, keyvTier(new Keyv()), { load: String, loadAll }));
    await cache.put('a', 'remote');
    cache.local.invalidateAll();
    const outcomes = await Promise.all(['a', 'b', 'c'].map((key) => outcomeOf(cache.get(key))));
    expect(outcomes).toEqual([{ value: 'remote' }, { value: 'b,c' }, { error: 'NO_VALUE' }]);
  });

  test('a spec turns it on', async () => {
    const loadAll = (keys) => keys.map((key) => [key, keys.length]);
    const builder = CacheBuilder.from('batchLoads,batchMaxSize=2,batchMaxDelay=1h');
    const cache = closing(builder.build({ load: String, loadAll }));
    expect(await Promise.all(range(4).map((key) => cache.get(key)))).toEqual([2, 2, 2, 2]);
  });

  test('a memoized function is told that it has nothing to batch', () => {
    expect(() => memoize(CacheBuilder.newBuilder().batchLoads(), String)).toThrow(
      /Remove batchLoads/,
    );
  });

  test('it needs a loadAll', () => {
    expect(codeOf(() => CacheBuilder.newBuilder().batchLoads().build(String))).toBe(
      'INVALID_OPTION',
    );
  });
});

describe('across threads', () => {
  const withLoader = ({ state }) => {
    const loadAll = (keys) => keys.map((key) => [key, `${key} of ${keys}`]);
    state.options = { loader: { load: String, loadAll } };
  };
  const startGet = ({ state }, key) => void (state.pending = state.cache.get(key));
  const pending = ({ state }) => state.pending;

  test.each([
    ['a loader of its own', withLoader, 'b of a,b'],
    ['no loader', undefined, 'batched b'],
  ])(
    'one call mixes the keys, when the last comes from a thread with %s',
    async (_, prepare, b) => {
      const { cache } = batching({ maxSize: 2, maxDelay: NEVER });
      const other = await attachOn(borrowThread(), cache, prepare);
      const ours = cache.get('a');
      expect(await other.call('get', 'b')).toBe(b);
      expect(await ours).toBe(b.replace(/^b | b$/, (name) => name.replace('b', 'a')));
      expect([cache.stats().loadSuccessCount, audit(cache).claims]).toEqual([1, 0]);
    },
  );

  test('a blocked thread with no loader starts the batch that it has joined', async () => {
    const { cache } = batching({ maxDelay: NEVER });
    const other = await attachOn(borrowThread(), cache);
    const ours = cache.get('a');
    expect([await other.call('getSync', 'a'), await ours]).toEqual(['batched a', 'batched a']);
  });

  test('a waiter starts a batch whose own thread is blocked', async () => {
    const [{ cache }, gate] = [batching(), new Gate()];
    const other = await attachOn(borrowThread(), cache);
    const theirs = other.run(({ state }, gate) => {
      const value = state.cache.get('a');
      gate.passSync();
      return value;
    }, gate);
    await gate.reached();
    expect(await cache.get('a')).toBe('batched a');
    gate.open();
    expect(await theirs).toBe('batched a');
  });

  test('the creator may block on a load that waits for a batch of its own thread', async () => {
    const { cache } = batching({ maxDelay: '100ms' });
    const [other, gate] = [await attachOn(borrowThread(), cache, withLoader), new Gate()];
    const theirs = other.run(({ state: { cache } }, gate) => {
      const value = cache.get('outer', () => cache.get('inner'));
      gate.arrive();
      return value;
    }, gate);
    gate.reachedSync();
    expect([cache.getSync('outer'), await theirs]).toEqual(Array(2).fill('inner of inner'));
  });

  test('a thread whose reload fills the batch leaves it to one that has a caller', async () => {
    const { cache, ticker } = batching({ maxSize: 2, maxDelay: NEVER }, (builder) =>
      builder.refreshAfterWrite('1m'),
    );
    const other = await attachOn(borrowThread(), cache, withLoader);
    cache.put('due', 'old');
    ticker.advance('2m');
    const ours = cache.get('a');
    expect([await other.call('get', 'due'), await ours]).toEqual(['old', 'batched a']);
  });

  test('a thread that dies while its key waits holds up no other', async () => {
    const { cache, batches } = batching({ maxSize: 2, maxDelay: NEVER });
    const victim = await attachOn(startThread(), cache);
    await victim.run(startGet, 'theirs');
    await victim.terminate();
    expect(await cache.get('ours')).toBe('batched ours');
    expect(batches.flat()).toContain('ours');
    await until(() => (cache.cleanUp(), audit(cache).claims === 0));
  });

  test('when a thread dies in loadAll, the keys that are still wanted are batched again', async () => {
    const { cache, batches } = batching({ maxSize: 3, maxDelay: '300ms' });
    const gate = new Gate();
    const victim = await attachOn(
      startThread(),
      cache,
      ({ state }, gate) => {
        state.options = { loader: { load: String, loadAll: () => gate.passSync() } };
      },
      gate,
    );
    // This thread blocks, so that its timer cannot start the batch.
    const ours = Promise.all([cache.get('a'), cache.get('b')]);
    void victim.call('get', 'c');
    gate.reachedSync();
    await victim.terminate();
    expect(await ours).toEqual(['batched a', 'batched b']);
    expect(batches).toEqual([['a', 'b']]);
  });

  test('the pool runs the batch, and again if its thread dies in it', async () => {
    const cache = buildPooled(
      ({ CacheBuilder, name, url, isPoolThread }, calls) =>
        CacheBuilder.newBuilder()
          .shared(name)
          .loaderPool(url, { threads: 1 })
          .batchLoads({ maxSize: 2, maxDelay: '1h' })
          .build({
            load: String,
            loadAll(keys) {
              if (calls.arrive() === 1) process.exit();
              return keys.map((key) => [key, [isPoolThread, keys.toSorted()]]);
            },
          }),
      new Gate(),
    );
    const other = await attachOn(borrowThread(), closing(cache));
    await other.run(startGet, 'a');
    await nextTurn();
    const expected = [true, ['a', 'b']];
    expect([await cache.get('b'), await other.run(pending)]).toEqual([expected, expected]);
  });
});
