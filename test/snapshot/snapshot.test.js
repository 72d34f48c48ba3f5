import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { CacheBuilder, invalidateTags, memoize, SimpleForwardingCache } from 'threadcache';
import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
import { describe, expect, test } from 'vitest';
import { manualLoader, observed, range } from '../cache/fixtures.js';
import { attachOn, borrowThread, closing } from '../support/threads.js';
import { fakeWallClock, scratchPath } from './files.js';
import { classes, SAMPLES } from './samples.js';

const [SECOND, MINUTE, DAY] = [1000, 60_000, 86_400_000];
const withPoints = (builder) => builder.classes(classes);

/** A file of the entries `i => i`, each tagged with its last digit. */
async function savedNumbers(count) {
  const path = scratchPath();
  const { cache } = observed();
  for (const i of range(count)) cache.put(i, i, { tags: [`ends in ${i % 10}`] });
  await saveSnapshot(cache, path);
  return path;
}

function expectSamples(cache) {
  for (const [key, value] of SAMPLES) expect(cache.getIfPresent(key)).toStrictEqual(value);
  expect(cache.inspect('timed').expiresIn).toBe(DAY);
  invalidateTags(cache, ['\ud800']);
  expect([cache.getIfPresent('tagged'), cache.size()]).toEqual([undefined, SAMPLES.length - 1]);
}

describe('a round trip', () => {
  test('keeps keys, values and tags, in a file for its owner alone', async () => {
    fakeWallClock();
    const path = join(scratchPath(), 'in a new folder');
    const [saved, loaded] = [observed(withPoints), observed(withPoints)];
    for (const entry of SAMPLES) saved.cache.put(...entry);
    const result = await saveSnapshot(new SimpleForwardingCache(saved.cache), pathToFileURL(path));
    expect(result).toEqual({ entries: SAMPLES.length, bytes: statSync(path).size });
    expect(statSync(path).mode & 0o777).toBe(0o600);
    const { href } = pathToFileURL(path);
    expect(await loadSnapshot(loaded.cache, href)).toEqual({ entries: SAMPLES.length });
    for (const { cache } of [saved, loaded]) expect(cache.stats().requestCount).toBe(0);
    expectSamples(loaded.cache);
  });

  test("the builder's function tags only what was saved without one", async () => {
    const tagging = (builder) => builder.tags(() => ['all']);
    const [saved, loaded] = range(2).map(() => observed(tagging).cache);
    const [path, untaggedPath] = [scratchPath(), scratchPath()];
    const untagged = observed().cache;
    saved.put('bare', 1, { tags: [] });
    untagged.put('older', 1);
    await Promise.all([saveSnapshot(saved, path), saveSnapshot(untagged, untaggedPath)]);
    await Promise.all([loadSnapshot(loaded, path), loadSnapshot(loaded, untaggedPath)]);
    expect(loaded.size()).toBe(2);
    invalidateTags(loaded, ['all']);
    expect([...loaded.asMap().keys()]).toEqual(['bare']);
  });

  test('a file of format 1 opens', async () => {
    fakeWallClock();
    const { cache } = observed(withPoints);
    await loadSnapshot(cache, new URL('./format-1.snapshot', import.meta.url), { version: 'é1' });
    expectSamples(cache);
  });

  test('keeps an empty cache, an entry larger than a block, and a codec’s bytes', async () => {
    const codec = { encode: (text) => Buffer.from(text), decode: String };
    const [saved, loaded] = range(2).map(() => observed((b) => b.codec(codec)).cache);
    const path = scratchPath();
    await saveSnapshot(saved, path);
    expect(await loadSnapshot(loaded, path)).toEqual({ entries: 0 });
    const entries = [1, 3_000_000, 0, 700_000, 5].map((length) => [length, 'x'.repeat(length)]);
    saved.putAll(entries);
    await saveSnapshot(saved, path);
    await loadSnapshot(loaded, path);
    expect(new Map(loaded.asMap())).toEqual(new Map(entries));
  });

  test('spares a memoized function its work', async () => {
    let runs = 0;
    const build = () => memoize(CacheBuilder.newBuilder(), (n) => (runs++, n ? n * 2 : undefined));
    const [before, after, path] = [build(), build(), scratchPath()];
    await Promise.all([before(0), before(4)]);
    await saveSnapshot(closing(before.cache), path);
    await loadSnapshot(closing(after.cache), path);
    expect([await after(0), await after(4), runs]).toEqual([undefined, 8, 2]);
  });

  test('a missing file or another version loads nothing', async () => {
    const { cache } = observed();
    expect(await loadSnapshot(cache, scratchPath())).toEqual({ entries: 0 });
    const path = await savedNumbers(3);
    expect(await loadSnapshot(cache, path, { version: '2' })).toEqual({ entries: 0 });
    expect(await loadSnapshot(cache, path, { version: '' })).toEqual({ entries: 3 });
  });
});

describe('time', () => {
  async function restart(configure, fill, downMs, configureAgain = configure, loader) {
    const advanceWall = fakeWallClock();
    const path = scratchPath();
    const before = observed(configure, loader);
    fill(before);
    await saveSnapshot(before.cache, path);
    advanceWall(downMs);
    const after = observed(configureAgain, loader);
    after.ticker.advance('7d');
    return { ...after, ...(await loadSnapshot(after.cache, path)) };
  }

  const tenMinutes = (builder) => builder.expireAfterWrite('10m');
  const fill = ({ cache, ticker }) => {
    cache.put('old', 1);
    cache.put('own', 1, { ttl: '1h' });
    ticker.advance('6m');
    cache.put('new', 1);
  };

  test('goes on while the file lies there', async () => {
    const { cache, entries, removals } = await restart(tenMinutes, fill, 5 * MINUTE);
    expect([entries, cache.inspect('old'), removals]).toEqual([2, undefined, []]);
    expect(cache.inspect('new')).toMatchObject({ age: 5 * MINUTE, expiresIn: 5 * MINUTE });
    expect(cache.inspect('own')).toMatchObject({ age: 11 * MINUTE, expiresIn: 49 * MINUTE });
  });

  test('does not go back with the wall clock', async () => {
    const { cache } = await restart(tenMinutes, fill, -DAY);
    expect(cache.inspect('old')).toMatchObject({ age: 6 * MINUTE, expiresIn: 4 * MINUTE });
  });

  test('is cut to a lifetime that the new cache has shortened', async () => {
    const shorter = (builder) => builder.expireAfterWrite('2m');
    const { cache, entries } = await restart((builder) => builder, fill, MINUTE, shorter);
    expect([entries, cache.inspect('new').expiresIn]).toEqual([1, MINUTE]);
  });

  test('counts from the last read under expireAfterAccess', async () => {
    const readLate = ({ cache, ticker }) => {
      cache.putAll(Object.entries({ read: 1, unread: 1 }));
      ticker.advance('8m');
      cache.getIfPresent('read');
    };
    const idle = (builder) => builder.expireAfterAccess('10m');
    const { cache, entries } = await restart(idle, readLate, 3 * MINUTE);
    expect([entries, cache.inspect('read').expiresIn]).toEqual([1, 7 * MINUTE]);
  });

  test('makes a reload due', async () => {
    const refreshing = (builder) => builder.refreshAfterWrite('5m');
    const { cache } = await restart(refreshing, fill, SECOND, refreshing, () => 2);
    expect([cache.getIfPresent('old'), cache.getIfPresent('new')]).toEqual([2, 1]);
  });
});

describe('a smaller cache', () => {
  const limits = {
    maximumSize: (builder, share) => builder.maximumSize(2000 * share),
    maximumWeight: (builder, share) => builder.maximumWeight(6000 * share).weigher(() => 3),
    maximumBytes: (builder, share) => builder.maximumBytes(2_400_000 * share),
    lru: (builder, share) => builder.maximumSize(2000 * share).evictionPolicy('lru'),
  };

  test.each(Object.keys(limits))('gets the hottest entries: %s', async (name) => {
    const path = scratchPath();
    const large = observed((builder) => limits[name](builder, 1)).cache;
    const { cache, removals } = observed((builder) => limits[name](builder, 0.1));
    const hot = range(100).map((i) => 19 * i);
    for (const i of range(2000)) large.put(i, 'x'.repeat(1000));
    for (let round = 0; round < 5; round++) large.getAllPresent(hot);
    await saveSnapshot(large, path);
    const { entries } = await loadSnapshot(cache, path);
    expect([entries, removals]).toEqual([cache.size(), []]);
    expect(entries).toBeGreaterThanOrEqual(200);
    expect(hot.filter((key) => !cache.inspect(key))).toEqual([]);
  });

  test('prefers entries that were read as soon as they were written to those never read', async () => {
    const path = scratchPath();
    const [large, small] = [2000, 100].map((size) => observed((b) => b.maximumSize(size)).cache);
    for (const i of range(2000)) {
      large.put(i, i);
      if (i < 100) large.getIfPresent(i);
    }
    await saveSnapshot(large, path);
    await loadSnapshot(small, path);
    expect(small.getAllPresent(range(100)).size).toBe(100);
  });
});

describe('a cache in use', () => {
  test('keeps what it has, and what is written or invalidated after the call', async () => {
    const path = await savedNumbers(5000);
    const { load, calls } = manualLoader();
    const { cache } = observed();
    cache.put(1, 'present');
    const get = cache.get(2, load);
    const loading = loadSnapshot(cache, path);
    cache.invalidate(3);
    cache.asMap().delete(4);
    cache.put(5, 'written', { ttl: 0 });
    cache.cleanUp();
    invalidateTags(cache, ['ends in 9']);
    expect(await loading).toEqual({ entries: 4495 });
    calls[0].resolve('loaded');
    await get;
    const present = cache.getAllPresent(range(10));
    expect([...present.values()]).toEqual([0, 'present', 'loaded', 6, 7, 8]);
    expect(await loadSnapshot(cache, path)).toEqual({ entries: 503 });
  });

  test('does not get back a key that left by a tag which the file does not give it', async () => {
    const path = await savedNumbers(2);
    const { cache } = observed();
    cache.put(1, 'newer', { tags: ['newer'] });
    const loading = loadSnapshot(cache, path);
    invalidateTags(cache, ['newer']);
    await loading;
    expect([...cache.asMap().keys()]).toEqual([0]);
  });

  test('stays empty if it is cleared after the call', async () => {
    const path = await savedNumbers(100);
    const { cache } = observed();
    const loading = loadSnapshot(cache, path);
    cache.invalidateAll();
    expect(await loading).toEqual({ entries: 0 });
  });

  test('hears of what another thread invalidates, while two load at once', async () => {
    const path = await savedNumbers(20_000);
    const { cache } = observed();
    const other = await attachOn(borrowThread(), cache);
    const loads = [loadSnapshot(cache, path), loadSnapshot(cache, path)];
    const gone = range(1000).map((i) => 20 * i);
    await other.call('invalidateAll', gone);
    await other.run(({ state, invalidateTags }) => invalidateTags(state.cache, ['ends in 3']));
    await Promise.all(loads);
    expect([cache.size(), cache.getAllPresent(gone).size]).toEqual([17_000, 0]);
  });

  test('is saved while it is written, with every entry that stays', async () => {
    const path = scratchPath();
    const [saved, loaded] = [observed().cache, observed().cache];
    for (const i of range(20_000)) saved.put(i, { i });
    let writes = 0;
    const timer = setInterval(() => {
      saved.invalidate(2 * writes);
      saved.put(2 * writes++ + 1, { rewritten: true });
    });
    await saveSnapshot(saved, path).finally(() => clearInterval(timer));
    await loadSnapshot(loaded, path);
    expect(writes).toBeGreaterThan(0);
    expect([...saved.asMap().keys()].filter((key) => !loaded.inspect(key))).toEqual([]);
  });

  test('that is closed meanwhile fails both, and no file is left', async () => {
    const path = await savedNumbers(10);
    const before = readFileSync(path);
    const { cache } = observed();
    const calls = [saveSnapshot(cache, path), loadSnapshot(cache, path)];
    void cache.close();
    const codes = await Promise.all(calls.map((call) => call.catch((error) => error.code)));
    expect(codes).toEqual(['CLOSED', 'CLOSED']);
    expect([readdirSync(dirname(path)).length, readFileSync(path)]).toEqual([1, before]);
  });
});

test.skipIf(process.platform === 'win32')('a pipe is neither replaced nor waited for', async () => {
  const path = scratchPath();
  const { cache } = observed();
  execFileSync('mkfifo', [path]);
  await expect(saveSnapshot(cache, path)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  await expect(loadSnapshot(cache, path)).rejects.toMatchObject({ code: 'INVALID_SNAPSHOT' });
  expect(statSync(path).isFIFO()).toBe(true);
});

test.each([saveSnapshot, loadSnapshot])('%o refuses bad arguments', async (call) => {
  const path = scratchPath();
  const { cache } = observed();
  const weak = closing(CacheBuilder.newBuilder().weakValues().build());
  const refusals = [
    [[path, cache], 'INVALID_OPTION'],
    [[cache], 'INVALID_OPTION'],
    [[cache, path, { version: 2 }], 'INVALID_OPTION'],
    [[cache, path, { verison: '2' }], 'INVALID_OPTION'],
    [[weak, path], 'UNSUPPORTED'],
    [[{ get() {} }, path], 'UNSUPPORTED'],
  ];
  for (const [args, code] of refusals) await expect(call(...args)).rejects.toMatchObject({ code });
  expect(existsSync(path)).toBe(false);
});
