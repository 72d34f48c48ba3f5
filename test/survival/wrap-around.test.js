/** Sets each counter just short of where it wraps, and carries on across it. */
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { closing, startThread, until } from '../support/threads.js';

const builder = CacheBuilder.newBuilder().concurrencyLevel(1);
const segmentOf = (cache) => internalsOf(cache).store.segments[0];

function setFirstStamp(cache, stamp) {
  const { rows } = segmentOf(cache);
  rows.region.words[rows.rowWords] = stamp;
  expect(rows.stampOf(1)).toBe(stamp);
}

describe("a row's stamp", () => {
  test.each([2 ** 31 - 4, -4])('passes %d with every write seen', (stamp) => {
    const cache = builder.frozenValues().build();
    cache.put('key', { version: 0 });
    setFirstStamp(cache, stamp);
    for (let version = 1; version < 6; version++) {
      cache.put('key', { version });
      expect(cache.getIfPresent('key')).toEqual({ version });
    }
    audit(cache);
  });

  /** What 2^31 writes of the key would do. */
  function writeFullCircle(cache, value) {
    const stamp = segmentOf(cache).rows.stampOf(1);
    setFirstStamp(cache, -2);
    cache.put('key', value);
    setFirstStamp(cache, stamp);
  }

  test('that comes full circle does not revive a frozen value', () => {
    const cache = builder.frozenValues().build();
    cache.put('key', { version: 'old' });
    cache.getIfPresent('key');
    writeFullCircle(cache, { version: 'new' });
    expect(cache.getIfPresent('key')).toEqual({ version: 'new' });
  });

  test('that comes full circle does not fool compute', () => {
    const cache = builder.build();
    cache.put('key', 1);
    const result = cache.asMap().compute('key', (_, old) => {
      if (old === 1) writeFullCircle(cache, 10);
      return old + 1;
    });
    expect(result).toBe(11);
  });

  test('is odd when the epoch changes, so that no read sees half of a wrap', () => {
    const cache = builder.build();
    cache.put('key', 1);
    setFirstStamp(cache, -2);
    const { arena, rows } = segmentOf(cache);
    arena.transact(() => {
      rows.beginChange(1);
      expect([rows.stampOf(1), rows.epoch()]).toEqual([-1, 0]);
      rows.commitChange();
    });
    expect([rows.stampOf(1), rows.epoch()]).toEqual([0, 1]);
  });
});

describe("a lock's count of releases", () => {
  function setReleases(lock, count) {
    lock.floats[1] = count - 1;
    lock.hold(() => {});
    expect(lock.readSequence()).toBe(count);
  }

  test.each([2 ** 30, 2 ** 31, 2 ** 32])('passes %d', (count) => {
    const cache = builder.build();
    const { lock } = segmentOf(cache).arena;
    setReleases(lock, count - 3);
    for (let key = 0; key < 6; key++) {
      const sequence = lock.readSequence();
      expect([cache.getIfPresent(key), lock.isUnchangedSince(sequence)]).toEqual([undefined, true]);
      cache.put(key, key);
      expect([cache.getIfPresent(key), lock.isUnchangedSince(sequence)]).toEqual([key, false]);
    }
  });

  test('that comes full circle does not validate a miss', () => {
    const { lock } = segmentOf(builder.build()).arena;
    setReleases(lock, 5);
    setReleases(lock, 5 + 2 ** 32);
    expect(lock.isUnchangedSince(5)).toBe(false);
  });
});

describe("a policy's time", () => {
  /** Which of 64 keys in steady use outlast a scan. */
  function hotKeysKept(cache) {
    for (let i = 0; i < 2000; i++) {
      cache.getSync(`hot ${i % 64}`, () => i);
      cache.put(i, i);
    }
    audit(cache);
    return [...cache.asMap().keys()].filter((key) => typeof key === 'string').length;
  }

  test.each([2 ** 31, 2 ** 32])('passes %d in the adaptive policy', (time) => {
    const cache = builder.maximumSize(100).build();
    const { context } = segmentOf(cache).entries.policy;
    context.words[0] = time - 6000;
    expect(hotKeysKept(cache)).toBeGreaterThan(55);
    expect((context.now() - time) | 0).toBeGreaterThan(0);
  });

  test.each([2n ** 31n, 2n ** 32n])('passes %d in exact LRU order', (time) => {
    const cache = builder.maximumSize(3).build();
    segmentOf(cache).entries.policy.uses[0] = time - 2n;
    for (const key of 'abc') cache.put(key, 1);
    cache.getIfPresent('a');
    cache.put('d', 1);
    expect([...cache.asMap().keys()].sort()).toEqual(['a', 'c', 'd']);
  });
});

test.each([2 ** 20, 2 ** 31])('the generation of threads passes %d', async (generation) => {
  const cache = closing(builder.build());
  const { threads, token } = internalsOf(cache);
  threads.words[2] = generation - 1;
  const tokens = [];
  const workers = [startThread(), startThread()];
  for (const thread of workers) {
    const join = ({ attach }, handle) => {
      const cache = attach(handle);
      cache.asMap().merge('threads', 1, (a, b) => a + b);
      return cache[Symbol.for('threadcache.core')]().store.threads.token;
    };
    tokens.push(await thread.run(join, cache.handle()));
  }
  expect(tokens[0] >> 10).toBe(2 ** 20 - 1);
  // Past 0, which is no token, and past the generation of this thread.
  expect(tokens[1] >> 10).toBeGreaterThan(token >> 10);
  expect(tokens.map((other) => threads.isDead(other))).toEqual([false, false]);
  expect(cache.getIfPresent('threads')).toBe(2);
  // Until a thread is known to be dead, its generation is skipped, which the next case would notice.
  await Promise.all(workers.map((thread) => thread.terminate()));
  await until(() => tokens.every((other) => threads.isDead(other)));
});
