/** Weak keys and values under the real collector, and soft values under a real memory limit. */
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { outcomeOf, until } from '../support/threads.js';
import { codeOf, nextTurn, observed, range } from './fixtures.js';
import { project, runMain } from './script.js';

/** An object stays alive to the end of the turn in which a `WeakRef` to it was used. */
async function collectGarbage() {
  await nextTurn();
  gc();
}

describe('weakKeys', () => {
  const weakKeys = (builder) => builder.weakKeys();

  test('compares keys by identity, and gives the very key to loaders and listeners', async () => {
    const [first, twin] = [{ id: 1 }, { id: 1 }];
    const { cache, removals } = observed(weakKeys, (key) => (key === first ? 'first' : 'twin'));
    expect([...(await cache.getAll([first, twin, first])).values()]).toEqual(['first', 'twin']);
    cache.invalidate(twin);
    expect(removals[0][0]).toBe(twin);
    expect([...cache.asMap().keys()][0]).toBe(first);
  });

  test.each([
    ['by itself', (cache) => until(() => cache.size() === 1)],
    ['at cleanUp', (cache) => cache.cleanUp()],
  ])('collects an entry with its key, %s', async (_, settle) => {
    const { cache, removals } = observed(weakKeys, async () => 'dropped');
    const kept = {};
    cache.put(kept, 'kept');
    cache.put({}, 'dropped');
    await cache.get({});
    await collectGarbage();
    expect([...cache.asMap().values()]).toEqual(['kept']);
    await settle(cache);
    expect(removals).toEqual(range(2).map(() => [undefined, 'dropped', 'COLLECTED']));
    expect([cache.getIfPresent(kept), cache.stats().evictionCount]).toEqual(['kept', 2]);
  });

  test('with frozenValues still lets keys go', async () => {
    const { cache } = observed(
      (builder) => weakKeys(builder).frozenValues(),
      () => ['value'],
    );
    cache.getSync({});
    await collectGarbage();
    cache.cleanUp();
    expect(cache.size()).toBe(0);
  });
});

describe('weakValues', () => {
  const weakValues = (builder) => builder.weakValues();

  test('returns the very object, whatever it holds, and compares it by identity', async () => {
    const value = { method() {} };
    const { cache, removals } = observed(weakValues, async () => value);
    const reads = await Promise.all([cache.get('a'), cache.get('a')]);
    for (const read of [...reads, cache.getSync('a')]) expect(read).toBe(value);
    expect([cache.asMap().remove('a', { ...value }), cache.asMap().remove('a', value)]).toEqual([
      false,
      true,
    ]);
    expect(removals[0][1]).toBe(value);
  });

  test.each([
    ['by itself', (cache) => until(() => cache.size() === 1)],
    ['at cleanUp', (cache) => cache.cleanUp()],
    ['at a read', (cache) => cache.getIfPresent('dropped')],
    ['at an invalidation', (cache) => cache.invalidate('dropped')],
    ['at a write', (cache) => cache.put('dropped', globalThis)],
  ])('reports a collected value once, %s', async (_, settle) => {
    const { cache, removals } = observed(weakValues);
    const kept = {};
    cache.put('kept', kept);
    cache.put('dropped', {});
    await collectGarbage();
    await settle(cache);
    expect(removals).toEqual([['dropped', undefined, 'COLLECTED']]);
    await collectGarbage();
    cache.cleanUp();
    expect([removals.length, cache.stats().evictionCount]).toEqual([1, 1]);
    expect(cache.getIfPresent('kept')).toBe(kept);
  });

  test('loads a collected value again', async () => {
    let loads = 0;
    const { cache } = observed(weakValues, () => ({ load: ++loads }));
    cache.getSync('a');
    await collectGarbage();
    expect([cache.asMap().has('a'), cache.getSync('a')]).toEqual([false, { load: 2 }]);
  });

  test('keeps the new value when a replaced one is collected', async () => {
    const { cache } = observed(weakValues);
    const kept = {};
    cache.put('a', {});
    cache.put('a', kept);
    await collectGarbage();
    cache.cleanUp();
    expect(cache.getIfPresent('a')).toBe(kept);
  });

  test('gives waiters a value that was evicted at once', async () => {
    const value = {};
    const { cache } = observed(
      (builder) => weakValues(builder).maximumSize(0),
      async () => value,
    );
    for (const read of await Promise.all([cache.get('a'), cache.get('a')]))
      expect(read).toBe(value);
  });
});

test('the weak options refuse primitives, shared and handle', async () => {
  const builder = CacheBuilder.newBuilder();
  expect(codeOf(() => builder.weakKeys().build().put('a', {}))).toBe('INVALID_KEY');
  expect(codeOf(() => builder.weakValues().build().put('a', 1))).toBe('INVALID_VALUE');
  expect(
    await outcomeOf(
      builder
        .weakValues()
        .build(() => null)
        .get('a'),
    ),
  ).toEqual({ error: 'INVALID_VALUE' });
  for (const weak of [builder.weakKeys(), builder.weakValues()]) {
    expect(codeOf(() => weak.shared('weak').build())).toBe('INVALID_OPTION');
    expect(codeOf(() => weak.build().handle())).toBe('UNSUPPORTED');
  }
});

test.each([
  ['plain', (builder) => builder],
  ['timed', (builder) => builder.cleanUpEvery(5).refreshAfterWrite(5, { eager: true })],
  ['weak', (builder) => builder.weakValues()],
])('a %s cache that is dropped unclosed is collected', async (_, configure) => {
  const loader = new WeakRef(() => ({}));
  configure(CacheBuilder.newBuilder()).build(loader.deref()).put('a', {});
  await until(async () => (await collectGarbage(), loader.deref() === undefined));
  expect(loader.deref()).toBeUndefined();
});

describe.runIf(process.platform === 'linux')('softValues', () => {
  const MIB = 2 ** 20;
  const DATA_LIMIT = `-d ${2048 * 1024}`;

  /** Writes `count` values of 1 MiB beside one that is read all the time. */
  const fill = (options, count, prelude = '') => ({
    'main.mjs': `
      import { CacheBuilder } from 'threadcache';
      const causes = {};
      const cache = CacheBuilder.newBuilder()${options}
        .removalListener(({ cause }) => (causes[cause] = (causes[cause] ?? 0) + 1))
        .build();
      const value = new Uint8Array(${MIB});
      cache.put('hot', 'value');
      ${prelude}
      let error;
      let written = 0;
      try {
        for (; written < ${count}; written++) {
          cache.put(written, value);
          cache.getIfPresent('hot');
        }
      } catch ({ code }) {
        error = code;
      }
      const { used } = cache.memoryUsage();
      console.log(JSON.stringify({ causes, error, written, used, size: cache.size(), hot: cache.getIfPresent('hot') }));`,
  });
  const run = async (files, ulimit) =>
    JSON.parse((await runMain(project(files), { ulimit })).stdout);

  test('stops at a quarter of the limit, and collects the coldest', async () => {
    const result = await run(fill('.softValues()', 600), DATA_LIMIT);
    expect(result).toMatchObject({
      written: 600,
      hot: 'value',
      causes: { COLLECTED: 601 - result.size },
    });
    expect(result.used).toBeGreaterThan(506 * MIB);
    expect(result.used).toBeLessThanOrEqual(512 * MIB);
  });

  /** Takes all but about 450 MiB of the data limit, in memory that is never touched. */
  const takeMostMemory = `
    const status = (await import('node:fs')).readFileSync('/proc/self/status', 'latin1');
    globalThis.taken = new ArrayBuffer((2048 - 450) * ${MIB} - 1024 * /VmData:\\s*(\\d+)/.exec(status)[1]);`;

  test.each(['', ".shared('soft')"])('collects to leave the engine 256 MiB%s', async (shared) => {
    const result = await run(fill(`.softValues()${shared}`, 600, takeMostMemory), DATA_LIMIT);
    expect(result).toMatchObject({
      written: 600,
      hot: 'value',
      causes: { COLLECTED: 601 - result.size },
    });
    // The engine may give a little back while the cache fills.
    expect(result.used).toBeLessThan((450 - 256 + 32) * MIB);
    expect(result.used).toBeGreaterThan(10 * MIB);
  });

  test('works under a limit on address space', async () => {
    const result = await run(
      fill(".softValues().shared('soft').concurrencyLevel(1)", 600),
      `-v ${4 * 1024 * 1024}`,
    );
    expect(result).toMatchObject({
      written: 600,
      hot: 'value',
      causes: { COLLECTED: 601 - result.size },
    });
  });

  test('without it, a full cache throws LIMIT_EXCEEDED and drops nothing', async () => {
    const result = await run(fill('', 600, takeMostMemory), DATA_LIMIT);
    expect(result).toMatchObject({ error: 'LIMIT_EXCEEDED', size: result.written + 1 });
    expect(result.causes).toEqual({});
  });
});
