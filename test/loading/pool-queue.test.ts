import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import {
  attachOn,
  borrowThread,
  buildPooled,
  Gate,
  outcomeOf,
  startThread,
  until,
} from '../support/threads.js';
import { internalsOf } from '../../dist/cache/internals.js';

const OVERLOADED = { error: 'OVERLOADED' };

/** Each load blocks the pool's one thread at the gate. The key 'exit' then ends that thread, once. */
function limited({ CacheBuilder, FakeTicker, name, url }, spec, gate, exits) {
  const load = (key) => {
    gate.passSync();
    if (key === 'exit' && exits.arrive() === 1) process.exit();
    return `loaded ${key}`;
  };
  return CacheBuilder.from(`shared=${name},loaderPool="${url}",loaderPoolThreads=1,${spec}`)
    .ticker((globalThis.ticker = new FakeTicker()))
    .onError((error, key) => globalThis.heard?.push([key, error.code]))
    .build({ load, loadAll: (keys) => keys.map((key) => [key, load(key)]) });
}

/** A cache whose pool thread is busy with `key`. `drain` lets it go on, and checks what is left. */
async function busy(maxQueue, spec = '', key = 'busy') {
  const gate = new Gate();
  globalThis.heard = [];
  const cache = buildPooled(limited, `loaderPoolMaxQueue=${maxQueue},${spec}`, gate, new Gate());
  const first = cache.get(key);
  await gate.reached();
  const queued = () => internalsOf(cache).sharedLoads.queueLimit.size();
  const drain = async (...gets) => {
    gate.open();
    const values = await Promise.all(gets);
    expect(await first).toBe(`loaded ${key}`);
    await until(() => audit(cache).claims === 0);
    expect(queued()).toBe(0);
    return values;
  };
  return { cache, gate, queued, drain };
}

test('one load more than maxQueue is refused on any thread, but joining never is', async () => {
  const { cache, drain } = await busy(2, 'recordStats');
  const other = await attachOn(borrowThread(), cache);
  const gets = [cache.get('a'), cache.get('b'), cache.get('a'), other.call('get', 'b')];
  await expect(cache.get('c')).rejects.toThrow(/'c'.*maxQueue of 2/);
  expect(await outcomeOf(other.call('get', 'c'))).toEqual(OVERLOADED);
  expect(await outcomeOf(other.call('getSync', 'c'))).toEqual(OVERLOADED);
  expect(await cache.get('own', () => 'here')).toBe('here');
  expect(await drain(...gets)).toEqual(['loaded a', 'loaded b', 'loaded a', 'loaded b']);
  expect(await cache.get('c')).toBe('loaded c');
  expect(cache.stats().loadExceptionCount).toBe(0);
});

test('threads that race for the places get exactly maxQueue', async () => {
  const { cache, queued, drain } = await busy(50);
  const others = await Promise.all([0, 1].map(() => attachOn(borrowThread(), cache)));
  const ask = async ({ state, threadId }) => {
    let refused = 0;
    for (let i = 0; i < 200; i++) state.cache.get(`${threadId} ${i}`).catch(() => refused++);
    await new Promise((resolve) => setImmediate(resolve));
    return refused;
  };
  const [first, second] = await Promise.all(others.map((other) => other.run(ask)));
  expect([first + second, queued()]).toEqual([350, 50]);
  await drain();
});

test('each key of a getAll takes a place, unless it goes straight to a free thread', async () => {
  const { cache, drain } = await busy(2);
  expect(await outcomeOf(cache.getAll(['a', 'b', 'c']))).toEqual(OVERLOADED);
  await drain();
  expect([...cache.getAllPresent(['a', 'b', 'c']).keys()]).toEqual(['a', 'b']);
  expect((await cache.getAll([1, 2, 3, 4])).size).toBe(4);
});

test('with a maxQueue of 0, a load needs a free thread', async () => {
  const { cache, drain } = await busy(0);
  expect(await outcomeOf(cache.get('a'))).toEqual(OVERLOADED);
  await drain();
  for (let key = 0; key < 50; key++) expect(await cache.get(key)).toBe(`loaded ${key}`);
});

test('each key of a batch takes a place', async () => {
  const { cache, drain } = await busy(2, 'batchLoads');
  const gets = ['a', 'b', 'c'].map((key) => outcomeOf(cache.get(key)));
  expect(await gets[2]).toEqual(OVERLOADED);
  await drain(...gets);
  expect(cache.size()).toBe(3);
});

test('a refused reload keeps the old value, and staleIfError covers a refused miss', async () => {
  const { cache, drain } = await busy(
    0,
    'refreshAfterWrite=1s,expireAfterWrite=1m,staleIfError=1h',
  );
  cache.put('a', 'old');
  globalThis.ticker.advance('2s');
  expect([await cache.get('a'), await cache.get('a')]).toEqual(['old', 'old']);
  expect(globalThis.heard).toEqual([['a', 'OVERLOADED']]);
  globalThis.ticker.advance('2m');
  expect(await cache.get('a')).toBe('old');
  expect(globalThis.heard).toHaveLength(2);
  await drain();
});

test('a load gives up its place when its last caller on any thread has aborted', async () => {
  const { cache, gate, queued, drain } = await busy(2);
  const other = await attachOn(borrowThread(), cache);
  const controller = new AbortController();
  const gets = outcomeOf(cache.getAll(['a', 'b'], { signal: controller.signal }));
  await other.run(({ state }) => {
    state.controller = new AbortController();
    state.cache.get('a', { signal: state.controller.signal }).catch(() => {});
  });
  controller.abort();
  expect(queued()).toBe(1);
  await other.run(({ state }) => state.controller.abort());
  expect(queued()).toBe(0);
  await drain(gets, cache.get('c'), cache.get('d'));
  expect([gate.arrivals, cache.getIfPresent('a')]).toEqual([3, undefined]);
});

test('a load that another caller or a refresh still wants keeps its place', async () => {
  const { cache, drain } = await busy(2);
  const controller = new AbortController();
  const aborted = ['a', 'b'].map((key) => outcomeOf(cache.get(key, { signal: controller.signal })));
  const wanted = [cache.get('a'), cache.refresh('b')];
  controller.abort();
  expect(await outcomeOf(cache.get('c'))).toEqual(OVERLOADED);
  await drain(...aborted, ...wanted);
  expect(cache.size()).toBe(3);
});

test("a dead caller's places are free again, but for a load that another has joined", async () => {
  const { cache, queued, drain } = await busy(2);
  const other = await attachOn(startThread(), cache);
  await other.run(({ state }) => void state.cache.getAll(['a', 'b']));
  const gets = [cache.get('a')];
  await other.terminate();
  // A death takes a moment to be seen. Until then the get is refused, and takes no place.
  for (let isRefused = true; isRefused;) {
    await nextTurn();
    gets[1] = cache.get('c');
    isRefused = await Promise.race([gets[1].catch(() => true), nextTurn(false)]);
  }
  expect(queued()).toBe(2);
  expect(await outcomeOf(cache.get('d'))).toEqual(OVERLOADED);
  // The death may have come to light only after a sweep had passed its hold on 'a'.
  cache.cleanUp();
  expect(await drain(...gets)).toEqual(['loaded a', 'loaded c']);
});

test('a load whose pool thread died is run again, though the queue is full', async () => {
  const { cache, drain } = await busy(1, '', 'exit');
  expect(await drain(cache.get('a'))).toEqual(['loaded a']);
});

test('eager refresh reloads every entry through a short queue, and is never refused', async () => {
  const { cache, drain } = await busy(4, 'refreshAfterWrite=40ms,eagerRefresh');
  await drain();
  for (let key = 0; key < 50; key++) cache.put(key, 'old');
  globalThis.ticker.advance(41);
  await until(() => ![...cache.asMap().values()].includes('old'));
  expect(globalThis.heard).toEqual([]);
});

test('a memoized function is refused too', async () => {
  const gate = new Gate();
  const slow = buildPooled(({ CacheBuilder, memoize, name, url }, gate) => {
    const builder = CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1, maxQueue: 1 });
    const slow = memoize(builder, (n) => (gate.passSync(), n), { name: 'slow' });
    return Object.assign((n) => slow(n), { close: () => slow.cache.close() });
  }, gate);
  const calls = [slow(1)];
  await gate.reached();
  calls.push(slow(2));
  expect(await outcomeOf(slow(3))).toEqual(OVERLOADED);
  gate.open();
  expect(await Promise.all(calls)).toEqual([1, 2]);
});
