import { attach, CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { BEACON_WORDS } from '../../dist/threads/beacons.js';
import { ThreadTable } from '../../dist/threads/thread-table.js';
import { audit } from '../support/audit.js';
import { closing, outcomeOf, startThread } from '../support/threads.js';

const builder = CacheBuilder.newBuilder();
const REFUSED = { error: 'LIMIT_EXCEEDED' };

function nested(levels) {
  let value = 0;
  for (let i = 0; i < levels; i++) value = [value];
  return value;
}

describe('past a limit, a call fails and the cache is unchanged', () => {
  async function expectRefused(call) {
    const cache = builder.build();
    cache.put('key', 'old');
    const before = [audit(cache), cache.memoryUsage().used];
    expect(await outcomeOf(() => call(cache))).toEqual(REFUSED);
    expect([audit(cache), cache.memoryUsage().used]).toEqual(before);
    expect(cache.getIfPresent('key')).toBe('old');
  }

  test.each([
    ['a value of 256 MiB', (cache) => cache.put('key', new Uint8Array(2 ** 28))],
    ['a key of 256 MiB', (cache) => cache.put(new Uint8Array(2 ** 28), 1)],
    ['a loaded value of 256 MiB', (cache) => cache.get('other', () => new Uint8Array(2 ** 28))],
    ['a value 1,001 levels deep', (cache) => cache.put('key', nested(1001))],
    ['a key 1,001 levels deep', (cache) => cache.put(nested(1001), 1)],
    ['a value 100,000 levels deep', (cache) => cache.put('key', nested(100_000))],
  ])('%s', (_, call) => expectRefused(call));

  test('1,000 levels are allowed', () => {
    const cache = builder.build();
    cache.put(nested(1000), nested(1000));
    expect(JSON.stringify(cache.getIfPresent(nested(1000)))).toBe(JSON.stringify(nested(1000)));
  });

  test('a thread that finds the table full', async () => {
    const cache = closing(builder.build());
    const { threads, token } = internalsOf(cache);
    // Each of these views takes a slot of its own, as a thread would.
    const squatters = Array.from({ length: 1023 }, () => new ThreadTable(threads.buffer));
    for (const squatter of squatters) squatter.join();
    const thread = startThread();
    const tryToAttach = ({ attach, outcomeOf }, handle) => outcomeOf(() => attach(handle).size());
    try {
      const [, , generation] = threads.words;
      expect(await thread.run(tryToAttach, cache.handle())).toEqual(REFUSED);
      // A waiter left on the refused thread's beacon would hide the death of the beacon's next user.
      const beacon = 16 + 2 * 1024 + (2 + BEACON_WORDS) * generation + 2;
      expect(threads.words[beacon - 2]).toBe(thread.threadId);
      expect(Atomics.notify(threads.words, beacon)).toBe(0);
    } finally {
      for (let slot = 0; slot < 1024; slot++) {
        if (threads.words[16 + 2 * slot] !== token) threads.words[16 + 2 * slot] = 0;
      }
    }
    expect(await thread.run(tryToAttach, cache.handle())).toEqual({ value: 0 });
  });
});

describe('a handle', () => {
  const cache = builder.maximumSize(1000).build();
  const other = builder.maximumSize(1000).build().handle();
  cache.put('key', 'value');

  function withFlippedBit(buffer, byte) {
    const copy = buffer.slice(0);
    new Uint8Array(copy)[byte] ^= 1;
    return copy;
  }

  const DAMAGE = {
    'is undefined': () => undefined,
    'is the cache itself': () => cache,
    'went through JSON': (handle) => JSON.parse(JSON.stringify(handle)),
    'has no control buffer': (handle) => ({ ...handle, control: undefined }),
    'has a short control buffer': (handle) => ({ ...handle, control: handle.control.slice(0, 64) }),
    'has a changed seed': (handle) => ({ ...handle, control: withFlippedBit(handle.control, 16) }),
    'has changed settings': (handle) => ({
      ...handle,
      control: withFlippedBit(handle.control, 40),
    }),
    'has no thread table': (handle) => ({ ...handle, threads: new SharedArrayBuffer(64) }),
    'has lost a region': (handle) => ({ ...handle, regions: handle.regions.slice(0, -1) }),
    'has its regions out of order': (handle) => ({ ...handle, regions: handle.regions.reverse() }),
    'has copies of its regions': (handle) => ({
      ...handle,
      regions: handle.regions.map((region) => region.slice(0)),
    }),
    "has another cache's regions": (handle) => ({ ...handle, regions: other.regions }),
    'has a clock that the cache has not': (handle) => ({
      ...handle,
      clock: new SharedArrayBuffer(8),
    }),
  };

  test.each(Object.keys(DAMAGE))('is refused if it %s', (name) => {
    expect(() => attach(DAMAGE[name](cache.handle()))).toThrow(
      /not a cache handle, or it is damaged/,
    );
    expect(attach(cache.handle()).getIfPresent('key')).toBe('value');
  });

  test('is refused as well by a thread that has not seen the cache', async () => {
    const damaged = Object.values(DAMAGE).map((damage) => damage(cache.handle()));
    const outcomes = await startThread().run(
      ({ attach, outcomeOf }, handles) =>
        Promise.all(handles.map((handle) => outcomeOf(() => attach(handle).size()))),
      damaged,
    );
    expect(outcomes).toEqual(damaged.map(() => ({ error: 'INVALID_OPTION' })));
  });

  test('from another memory layout is refused, naming both', () => {
    const handle = cache.handle();
    expect(() => attach({ ...handle, threadcache: 999 })).toThrow(
      expect.objectContaining({
        code: 'CONFIG_MISMATCH',
        message: expect.stringMatching(`layout 999.*layout ${handle.threadcache}`),
      }),
    );
  });
});

describe('hostile keys', () => {
  test.each([builder, builder.frozenValues()])(
    '__proto__ and its like are only data',
    (builder) => {
      const cache = builder.build();
      const hostile = () => JSON.parse('{ "__proto__": { "polluted": true }, "constructor": 1 }');
      const keys = ['__proto__', 'constructor', 'toString', hostile(), { constructor: 1 }];
      for (const key of keys) expect(cache.getIfPresent(key)).toBeUndefined();
      keys.forEach((key, i) => cache.put(key, [i, hostile()]));
      keys.forEach((key, i) => {
        expect(JSON.stringify(cache.getIfPresent(key))).toBe(JSON.stringify([i, hostile()]));
      });
      expect(JSON.stringify([...cache.getAllPresent(keys).keys()])).toBe(JSON.stringify(keys));
      expect([cache.size(), {}.polluted]).toEqual([keys.length, undefined]);
    },
  );

  const BUCKET_MASK = 1023;
  const hashOf = (cache, key) => cache[Symbol.for('threadcache.core')]().locate(key).hash;

  /** 1,024 keys thrown at random into as many buckets put 14 in one less than once in 10^8. */
  function expectSpread(keys) {
    const cache = builder.build();
    const buckets = new Int32Array(BUCKET_MASK + 1);
    for (const key of keys) buckets[hashOf(cache, key) & BUCKET_MASK]++;
    expect(Math.max(...buckets)).toBeLessThan(14);
  }

  /** The 1,024 ways to join ten pieces, each one of two. */
  const joinings = (a, b) =>
    Array.from({ length: 1024 }, (_, i) =>
      Array.from({ length: 10 }, (_, bit) => ((i >> bit) & 1 ? a : b)),
    );

  test('that collide in one cache do not in another', () => {
    const known = builder.build();
    const keys = [];
    for (let key = 0; keys.length < 256; key++)
      if ((hashOf(known, key) & BUCKET_MASK) === 0) keys.push(key);
    expectSpread(keys);
  });

  test('that collide under well-known hashes are spread', () => {
    expectSpread(joinings('Aa', 'BB').map((pieces) => pieces.join('')));
    expectSpread(
      joinings([0, 0], [1 << 31, 1 << 31]).map(
        (pieces) => new Uint8Array(Int32Array.from(pieces.flat()).buffer),
      ),
    );
    expectSpread(Array.from({ length: 1024 }, (_, i) => i * 2 ** 32));
    expectSpread(Array.from({ length: 1024 }, (_, i) => '\0'.repeat(i)));
  });

  test('with the very same hash stay apart', () => {
    const cache = builder.build();
    internalsOf(cache).store.hash = () => 0;
    for (let key = 0; key < 100; key++) cache.put(key, key);
    cache.invalidate(50);
    for (let key = 0; key < 100; key++)
      expect(cache.getIfPresent(key)).toBe(key === 50 ? undefined : key);
    audit(cache);
  });
});
