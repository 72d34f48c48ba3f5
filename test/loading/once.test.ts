import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { buildPooled, closing, Gate, borrowThread, startThread } from '../support/threads.js';

const KEYS = 1000;
const THREADS = 4;

const newCounts = () => new Int32Array(new SharedArrayBuffer(4 * KEYS));

/** Each thread's `state.cache` is asked for every key, all threads starting together. */
async function askTogether(open, args, method, getThread = borrowThread) {
  const start = new Gate();
  const answers = Array.from({ length: THREADS }, async () => {
    const thread = getThread();
    await thread.run(open, ...args);
    return thread.run(
      async ({ state: { cache } }, start, count, method) => {
        const keys = Array.from({ length: count }, (_, key) => key);
        start.passSync();
        if (method === 'getAll') return [...(await cache.getAll(keys)).values()];
        return Promise.all(keys.map((key) => cache[method](key)));
      },
      start,
      KEYS,
      method,
    );
  });
  await start.reached(THREADS);
  start.open();
  return Promise.all(answers);
}

function expectOneLoadEach(cache, counts, answers) {
  expect([...counts]).toEqual(new Array(KEYS).fill(1));
  expect(answers[0].map((value) => value.key)).toEqual([...counts.keys()]);
  for (const values of answers) expect(values).toEqual(answers[0]);
  const { loadSuccessCount, requestCount } = cache.stats();
  expect([loadSuccessCount, requestCount]).toEqual([KEYS, THREADS * KEYS]);
  audit(cache);
  return new Set(answers[0].map((value) => value.threadId));
}

function attachWithoutLoader({ attach, state }, handle) {
  state.cache = attach(handle);
}

describe.each(['get', 'getSync', 'getAll'])('4 threads %s the same 1,000 keys', (method) => {
  test('with a loader in each thread, it runs 1,000 times', async () => {
    const counts = newCounts();
    const cache = closing(CacheBuilder.newBuilder().recordStats().build());
    const attachWithLoader = ({ attach, state, threadId, sleep }, handle, counts, isAsync) => {
      const loader = (key) => {
        Atomics.add(counts, key, 1);
        return isAsync ? sleep(1, { key, threadId }) : { key, threadId };
      };
      state.cache = attach(handle, { loader });
    };
    const answers = await askTogether(
      attachWithLoader,
      [cache.handle(), counts, method !== 'getSync'],
      method,
    );
    expect(expectOneLoadEach(cache, counts, answers)).not.toContain(0);
  });

  test('with the creator loading, it runs 1,000 times', async () => {
    const counts = newCounts();
    const cache = closing(
      CacheBuilder.newBuilder()
        .recordStats()
        .build(async (key) => {
          Atomics.add(counts, key, 1);
          return { key };
        }),
    );
    const answers = await askTogether(attachWithoutLoader, [cache.handle()], method);
    expectOneLoadEach(cache, counts, answers);
  });

  test('with a pool, it runs 1,000 times', async () => {
    const counts = newCounts();
    const cache = buildPooled(
      ({ CacheBuilder, name, url, threadId }, counts) =>
        CacheBuilder.newBuilder()
          .shared(name)
          .recordStats()
          .loaderPool(url, { threads: 2 })
          .build((key) => {
            Atomics.add(counts, key, 1);
            return { key, threadId };
          }),
      counts,
    );
    const answers = await askTogether(attachWithoutLoader, [cache.handle()], method, startThread);
    expect(expectOneLoadEach(cache, counts, answers)).not.toContain(0);
  });
});
