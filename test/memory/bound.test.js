import { expect, onTestFinished, test, vi } from 'vitest';
import { requireCore } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, closing, Gate } from '../support/threads.js';
import { churn, expectSound, limited, MIB } from './churn.js';
import { boundFor, bytesOf, PHASES } from './sizes.js';

test.each([1, 16])('every size in turn keeps within the bound, at concurrencyLevel %i', (level) => {
  const cache = closing(limited(MIB, level).build());
  churn(cache, MIB, Object.keys(PHASES));
  expectSound(cache, MIB);
});

test('entries of nearly the whole limit keep allocated within 3 times it', () => {
  const limitBytes = 4 * MIB;
  const cache = closing(limited(limitBytes, 16).build());
  churn(cache, limitBytes, ['tiny']);
  for (const key of [1, 2, 2, 2, 3]) {
    cache.put(key, bytesOf(0.99 * limitBytes, key));
    expect(cache.getIfPresent(key)).toHaveLength(Math.floor(0.99 * limitBytes));
  }
  expectSound(cache, limitBytes, limitBytes);
});

test("a load's result takes no second copy while another thread has yet to read it", async () => {
  const limitBytes = 16 * MIB;
  const cache = closing(limited(limitBytes).build());
  const [loading, joined] = [new Gate(), new Gate()];
  const loaded = cache.get(1, () => loading.pass().then(() => bytesOf(limitBytes / 4, 1)));
  const waiter = await attachOn(borrowThread(), cache);
  const join = ({ state }, joined) => {
    const value = state.cache.get(1, () => 'not this one');
    joined.passSync();
    return value.then(({ length }) => length);
  };
  const length = waiter.run(join, joined);
  await joined.reached();
  loading.open();
  await loaded;
  expect(cache.memoryUsage().allocated).toBeLessThan(limitBytes / 4 + MIB);
  cache.invalidate(1);
  expect(audit(cache).heapBytes).toBeGreaterThan(limitBytes / 4);
  joined.open();
  expect([await length, audit(cache).heapBytes]).toEqual([limitBytes / 4, 0]);
});

test('replacing one of four entries that fill the cache evicts none', () => {
  const limitBytes = 16 * MIB;
  const cache = closing(limited(limitBytes).recordStats().build());
  for (const key of [0, 1, 2, 3, 0, 1, 2, 3]) cache.put(key, bytesOf(limitBytes / 4 - 200, key));
  expect([cache.size(), cache.stats().evictionCount]).toEqual([4, 0]);
  expectSound(cache, limitBytes);
});

test('a burst of loads that is larger than the budget displaces no entry', async () => {
  const cache = closing(limited(64 * 1024).build());
  for (let key = 0; key < 100; key++) cache.put(key, key);
  const gate = new Gate();
  const opened = gate.pass();
  const loads = Array.from({ length: 20_000 }, (_, i) => cache.get(-1 - i, () => opened));
  expect(cache.size()).toBe(100);
  gate.open();
  expect(new Set(await Promise.all(loads))).toEqual(new Set([1]));
});

test('a cache fills as usual after a burst of loads has passed its budget', async () => {
  const cache = closing(limited(64 * 1024).build());
  const opened = Promise.resolve(1);
  await Promise.all(Array.from({ length: 15_000 }, (_, key) => cache.get(key, () => opened)));
  expect(cache.memoryUsage().used).toBeGreaterThan(63 * 1024);
});

test.each([300_000, MIB, 2 * MIB])(
  'replacing an entry of nearly all of %i bytes waits for nothing',
  (limitBytes) => {
    const cache = closing(limited(limitBytes).build());
    const wait = vi.spyOn(Atomics, 'wait');
    onTestFinished(() => wait.mockRestore());
    for (let i = 0; i < 3; i++) cache.put(1, bytesOf(0.97 * limitBytes, 1));
    expect([cache.size(), wait.mock.calls.length]).toEqual([1, 0]);
    expectSound(cache, limitBytes, limitBytes);
  },
);

test.each([
  ['dropped', (builder) => builder],
  ['kept for staleIfError', (builder) => builder.staleIfError('1h')],
])('a write that has expired, and would be %s, evicts no live entry', (_, configure) => {
  const limitBytes = 4 * MIB;
  const cache = closing(configure(limited(limitBytes)).build());
  churn(cache, limitBytes, ['tiny']);
  for (const key of [-1, -2, -3]) cache.put(key, Buffer.alloc(limitBytes / 5));
  const live = [...cache.asMap().keys()].length;
  cache.put('expired', Buffer.alloc(limitBytes / 4), { ttl: 0 });
  expect([...cache.asMap().keys()]).toHaveLength(live);
  expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
});

test('a write that another thread has rolled back borrows its pages anew', async () => {
  const cache = closing(limited(MIB, 1).build());
  const other = await attachOn(borrowThread(), cache);
  const { store, writes } = requireCore(cache, 'A test');
  const [{ arena, entries }] = store.segments;
  const draft = writes.draft(1, undefined, bytesOf(100_000, 1), {});
  const refused = () => {
    entries.records.create(draft, 1, 0);
    throw new Error('refused');
  };
  expect(() => arena.transact(refused)).toThrow('refused');
  await other.run(({ state }) => state.cache.cleanUp());
  store.write(draft);
  cache.put(2, bytesOf(100_000, 2));
  expectSound(cache, MIB);
});

test('replacing the coldest entry with a larger one evicts others for it', () => {
  const causes = [];
  const builder = limited(MIB, 1).evictionPolicy('lru');
  const cache = closing(
    builder.removalListener(({ key, cause }) => causes.push(`${key} ${cause}`)).build(),
  );
  for (let key = 0; key < 10; key++) cache.put(key, bytesOf(100_000, key));
  cache.put(0, bytesOf(220_000, 0));
  expect(causes.sort()).toEqual(['0 REPLACED', '1 SIZE']);
});

test.each([
  ['before', 16 * 1024],
  ['before', MIB],
  ['after', MIB],
])(
  'a table of shapes that fills %s the entries takes none of a limit of %i',
  (when, limitBytes) => {
    const cache = closing(limited(limitBytes).build());
    const fillShapes = () => {
      for (let i = 0; i < 6000; i++) cache.put(1, { [`${'a long name'.repeat(20)} ${i >> 2}`]: 1 });
      cache.invalidate(1);
    };
    if (when === 'before') fillShapes();
    churn(cache, limitBytes, ['tiny', 'largest', 'small']);
    if (when === 'after') fillShapes();
    expect(cache.memoryUsage().used).toBeGreaterThan(0.9 * limitBytes);
    expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
  },
);
