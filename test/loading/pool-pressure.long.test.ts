/** What crashes, bursts and large loads cost the pool's other loads. */
import { expect, test } from 'vitest';
import { project, runMain } from '../cache/script.js';
import { buildPooled, Gate, outcomeOf } from '../support/threads.js';

const keysUpTo = (count) => Array.from({ length: count }, (_, key) => key);

/** A key that is a number waits at `gate`. One that is a string ends its thread in the way it names. */
function crashing({ CacheBuilder, name, url, sleep }, gate, crashes, timeoutMs) {
  let isDoomed = false;
  setInterval(() => isDoomed && process.exit(9), 5).unref();
  const ways = {
    exit: () => process.exit(7),
    throw: () =>
      setImmediate(() => {
        throw new Error('a stray error');
      }),
    reject: () => void Promise.reject(new Error('a forgotten await')),
    elsewhere: () => (isDoomed = true),
    spin() {
      for (;;);
    },
  };
  const builder = CacheBuilder.newBuilder().shared(name).loaderPool(url, { threads: 1 });
  return (timeoutMs ? builder.loadTimeout(timeoutMs) : builder).build(async (key) => {
    if (typeof key === 'number') return gate.pass().then(() => key);
    await sleep(1);
    crashes.arrive();
    ways[key]();
    return new Promise(() => {});
  });
}

test('only the loads that crash fail, each with its cause, and the others overlap again', async () => {
  const [gate, crashes] = [new Gate(), new Gate()];
  const cache = buildPooled(crashing, gate, crashes);
  const innocent = Promise.all(keysUpTo(100).map((key) => cache.get(key)));
  await gate.reached(100);
  const errors = await Promise.all(
    ['exit', 'throw', 'reject'].map((key) => cache.get(key).catch((error) => error)),
  );
  expect(errors.map(({ code, message, cause }) => [code, message, cause.message])).toEqual(
    ['code: 7', 'a stray error', 'a forgotten await'].map((reason) => [
      'LOADER_DIED',
      expect.stringContaining(reason),
      expect.stringContaining(reason),
    ]),
  );
  await gate.reached(200);
  gate.open();
  expect(await innocent).toEqual(keysUpTo(100));
});

test('a load that crashes from outside its own callbacks is found by running fewer at once', async () => {
  const [gate, crashes] = [new Gate(), new Gate()];
  const cache = buildPooled(crashing, gate, crashes);
  const innocent = Promise.all(keysUpTo(8).map((key) => cache.get(key)));
  await gate.reached(8);
  const crasher = outcomeOf(cache.get('elsewhere'));
  // A load starts for the third time only after the second crash.
  await gate.reached(2 * 8 + 1);
  gate.open();
  expect([await crasher, await innocent]).toEqual([{ error: 'LOADER_DIED' }, keysUpTo(8)]);
});

test('a key that crashes its batch twice fails alone, and load is never called', async () => {
  const cache = buildPooled(({ CacheBuilder, name, url }) =>
    CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .batchLoads({ maxSize: 3, maxDelay: '1h' })
      .build({
        load: () => 'single',
        loadAll: (keys) => keys.map((key) => [key, key === 'exit' ? process.exit() : key]),
      }),
  );
  const outcomes = await Promise.all(['a', 'exit', 'b'].map((key) => outcomeOf(cache.get(key))));
  expect(outcomes).toEqual([{ value: 'a' }, { error: 'LOADER_DIED' }, { value: 'b' }]);
});

test('a thread that hangs after its load has ended is replaced', async () => {
  const gate = new Gate();
  const cache = buildPooled(
    ({ CacheBuilder, name, url }, gate) =>
      CacheBuilder.newBuilder()
        .shared(name)
        .loaderPool(url, { threads: 1 })
        .loadTimeout('200ms')
        .build((key) => {
          if (key === 'hangs later') setTimeout(() => gate.passSync());
          return key;
        }),
    gate,
  );
  await cache.get('hangs later');
  await gate.reached();
  expect(await cache.get('next')).toBe('next');
});

test('a load that hangs after an await times out, and the others finish', async () => {
  const [gate, crashes] = [new Gate(), new Gate()];
  const cache = buildPooled(crashing, gate, crashes, 500);
  const innocent = Promise.all(keysUpTo(20).map((key) => cache.get(key)));
  const hung = outcomeOf(cache.get('spin'));
  await crashes.reached(2);
  gate.open();
  expect([await hung, await innocent]).toEqual([{ error: 'LOAD_TIMEOUT' }, keysUpTo(20)]);
});

// The load keeps objects: on Node 26 any worker that keeps arrays of floats collects without end.
test('a load that runs out of memory says so', async () => {
  const folder = project({
    'cache.mjs': `
      import { setTimeout as sleep } from 'node:timers/promises';
      import { CacheBuilder } from 'threadcache';
      export const cache = CacheBuilder.newBuilder().shared('name').loaderPool(import.meta.url, { threads: 1 })
        .build(async (key) => {
          await sleep(key === 'greedy' ? 1 : 300);
          for (const kept = []; key === 'greedy'; ) kept.push(Array.from({ length: 1000 }, () => ({})));
          return key;
        });`,
    'main.mjs': `
      import { cache } from './cache.mjs';
      const gets = ['a', 'greedy', 'b'].map((key) => cache.get(key).catch((error) => error.cause.code));
      console.log(...(await Promise.all(gets)));`,
  });
  const { stdout } = await runMain(folder, { flags: ['--max-old-space-size=48'] });
  expect(stdout).toBe('a ERR_WORKER_OUT_OF_MEMORY b');
});

test.each(['first', 'later'])(
  'a %s burst that outlasts loadTimeout keeps its thread',
  async (when) => {
    const calls = new Gate();
    const cache = buildPooled(({ CacheBuilder, name, url, sleep, threadId }, calls) => {
      const builder = CacheBuilder.newBuilder().shared(name).loaderPool(url, { threads: 1 });
      return builder.loadTimeout('1s').build(async () => {
        calls.arrive();
        await sleep(100);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 25);
        return threadId;
      });
    }, calls);
    if (when === 'later') await cache.get('before');
    const before = calls.arrivals;
    const outcomes = await Promise.all(keysUpTo(80).map((key) => outcomeOf(cache.get(key))));
    expect(calls.arrivals - before).toBe(80);
    // Until it has timed a load, the pool cannot know how many to start.
    if (when === 'later') expect(outcomes.filter(({ error }) => error)).toEqual([]);
  },
);

test("the time that a large loadAll's keys and values take is not the loader's", async () => {
  const calls = new Gate();
  const cache = buildPooled(({ CacheBuilder, name, url }, calls) => {
    const builder = CacheBuilder.newBuilder().shared(name).loaderPool(url, { threads: 1 });
    const pause = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    return builder
      .loadTimeout(400)
      .maximumWeight(1e6)
      .weigher(() => (pause(), 1))
      .build({
        load: () => 'alone',
        loadAll: (keys) => (calls.arrive(), keys.map((key) => [key, key])),
      });
  }, calls);
  const values = await cache.getAll(keysUpTo(1000));
  expect([[...values.values()], calls.arrivals]).toEqual([keysUpTo(1000), 1]);
});
