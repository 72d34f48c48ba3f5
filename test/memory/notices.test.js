import { attach, CacheBuilder } from 'threadcache';
import { expect, test, vi } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, buildPooled, closing, Gate, until } from '../support/threads.js';
import { blockedListener } from './blocked-listener.js';
import { boundFor } from './sizes.js';

const LIMIT_BYTES = 2 ** 20;
const VALUE_BYTES = 16_384;
const value = Buffer.alloc(VALUE_BYTES);
const builder = CacheBuilder.newBuilder().maximumBytes(LIMIT_BYTES);

function listened(listener = () => {}) {
  const heard = [];
  const cache = builder.removalListener((removal) => (heard.push(removal.key), listener(removal)));
  return { cache: closing(cache.build()), heard };
}

async function expectAllHeard(cache, heard, writes) {
  await until(() => audit(cache).mail === 0);
  expect(new Set([...heard, ...cache.asMap().keys()]).size).toBe(writes);
  expect(heard.length + cache.size()).toBe(writes);
  expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(LIMIT_BYTES));
}

/** An empty cache whose tables are at their peak, which leaves its pages no slack. */
function withFullTables(limitBytes) {
  const cache = closing(CacheBuilder.newBuilder().maximumBytes(limitBytes).build());
  for (let key = 0; key < limitBytes / 80; key++) cache.put(key, 0);
  cache.invalidateAll();
  return cache;
}

async function freeListener(cache) {
  const gate = new Gate();
  const listener = await blockedListener(cache, gate);
  gate.open();
  return listener;
}

function putMany({ state }, count, size) {
  for (let key = 0; key < count; key++) state.cache.put(key, Buffer.alloc(size));
}

test.each([VALUE_BYTES, LIMIT_BYTES / 4])(
  "a writer of %i bytes waits for another thread's listener",
  async (size) => {
    const { cache, heard } = listened();
    const count = (16 * LIMIT_BYTES) / size;
    await (await attachOn(borrowThread(), cache)).run(putMany, count, size);
    await expectAllHeard(cache, heard, count);
  },
);

test('several writers of large entries wait for the listener, and keep the bound', async () => {
  const limitBytes = 4 * LIMIT_BYTES;
  const listening = CacheBuilder.newBuilder().removalListener(() => {});
  const cache = closing(listening.maximumBytes(limitBytes).build());
  const threads = await Promise.all([1, 2, 3, 4].map(() => attachOn(borrowThread(), cache)));
  await Promise.all(threads.map((thread) => thread.run(putMany, 40, limitBytes / 4)));
  expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
});

test.each([
  ['', 0],
  [', behind a notice whose sender died before it woke the listener', 1],
])(
  "the bound holds when a writer takes an invalidated entry's room before its notice does%s",
  async (_, unannounced) => {
    const limitBytes = 8 * LIMIT_BYTES;
    const size = limitBytes / 4 - 1024;
    const cache = withFullTables(limitBytes);
    const { store } = internalsOf(cache);
    const listener = await freeListener(cache);
    if (unannounced) {
      cache.put('small', 0);
      vi.spyOn(store.roster, 'wakeupOf').mockReturnValueOnce({ signal() {} });
      cache.invalidate('small');
    }
    for (let round = 0; round < 3; round++) {
      await listener.run(putMany, 4, size);
      // The two halves of `invalidateAll`, with the writer between them.
      for (const segment of store.segments) segment.clearRows(1, segment.rows.lastRow(), 0);
      await listener.run(putMany, 32, size / 8);
      const fullBytes = store.memory.allocatedBytes();
      cache.cleanUp();
      expect(store.memory.allocatedBytes() - fullBytes).toBeLessThan(size / 4);
      await until(() => audit(cache).mail === 0);
    }
    const heard = await listener.run(({ state }) => state.heard.length);
    expect(heard + cache.size()).toBe(3 * (4 + 32) + unannounced);
    expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
  },
);

test('the notice of an invalidation evicts nothing from a cache that is at its bound', async () => {
  const cache = withFullTables(4 * LIMIT_BYTES);
  let key = 0;
  const putOne = () => cache.put(key++, Buffer.alloc(3000));
  while (key < 2000) putOne();
  await freeListener(cache);
  for (let round = 0; round < 100; round++) {
    putOne();
    putOne();
    await until(() => internalsOf(cache).store.notices.size() === 0);
    const [first, ...others] = cache.asMap().keys();
    cache.invalidate(first);
    expect(cache.size()).toBe(others.length);
  }
});

test("a writer on the listener's own thread runs the listener, which may write too", async () => {
  const { cache, heard } = listened(({ key }) => key < 100 && guest.put(1000 + key, value));
  const guest = closing(attach(cache.handle()));
  for (let key = 0; key < 500; key++) guest.put(key, value);
  await until(() => audit(cache).mail === 0);
  await expectAllHeard(cache, heard, 500 + heard.filter((key) => key < 100).length);
});

test("a waiting writer goes on when the listener's thread dies", async () => {
  const cache = closing(builder.build());
  const listener = await blockedListener(cache, new Gate());
  const writes = (await attachOn(borrowThread(), cache)).run(putMany, 200, VALUE_BYTES);
  await until(() => audit(cache).mail >= 8);
  await listener.terminate();
  await writes;
  expect(cache.getIfPresent(199)).toHaveLength(VALUE_BYTES);
});

test("a listener's thread that is blocked on the pool hears the pool's removals meanwhile", async () => {
  const heard = new Gate();
  const cache = buildPooled(
    ({ CacheBuilder, name, url }, heard, limitBytes, size) =>
      CacheBuilder.newBuilder()
        .shared(name)
        .loaderPool(url, { threads: 1 })
        .maximumBytes(limitBytes)
        .removalListener(() => void heard.arrive())
        .build(async () => Buffer.alloc(size)),
    heard,
    LIMIT_BYTES,
    VALUE_BYTES,
  );
  for (let key = 0; key < 300; key++) expect(cache.getSync(key)).toHaveLength(VALUE_BYTES);
  expect(heard.arrivals).toBeGreaterThan(200);
  await until(() => heard.arrivals + cache.size() === 300);
  expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(LIMIT_BYTES));
});

test("a thread's loads wait for another thread's listener as its puts do", async () => {
  const { cache, heard } = listened();
  const loadMany = ({ state }, size) => {
    for (let key = 0; key < 1000; key++) state.cache.getSync(key, () => Buffer.alloc(size));
  };
  await (await attachOn(borrowThread(), cache)).run(loadMany, VALUE_BYTES);
  await expectAllHeard(cache, heard, 1000);
});
