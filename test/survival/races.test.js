import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { CacheBuilder } from 'threadcache';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { borrowThread, closing, Gate, until } from '../support/threads.js';
import { instrumentedCopy } from './instrument.js';
import { keysOutOfOrder } from './linearizability.js';

const SHIPPED = new URL('../../dist/index.js', import.meta.url).href;
const oneSegment = CacheBuilder.newBuilder().concurrencyLevel(1);
const workers = [];

afterAll(() => Promise.all(workers.map((worker) => worker.terminate())));

function startRecorder(workerData) {
  workers.push(new Worker(new URL('./history-thread.js', import.meta.url), { workerData }));
  return workers.at(-1);
}

/** Has each thread play its role on a new cache, and returns their reports. */
async function record(builder, parts, orders = {}) {
  const cache = closing(builder.build());
  const words = new Int32Array(new SharedArrayBuffer(12));
  const reports = parts.map(async ([worker, role], i) => {
    const seed = 4 * (orders.round ?? 0) + i;
    worker.postMessage({
      role,
      handle: cache.handle(),
      words,
      seed,
      threads: parts.length,
      ...orders,
    });
    return (await once(worker, 'message'))[0];
  });
  return Promise.all(reports).finally(() => audit(cache));
}

const violations = (reports) => keysOutOfOrder(reports.map(({ history }) => history));

describe('the linearizability check', () => {
  const step = (called, returned, method, result, ...args) => ({
    key: 'k',
    called,
    returned,
    method,
    result,
    args,
  });
  const writes = [step(0, 1, 'put', undefined, 'old'), step(2, 9, 'put', undefined, 'new')];

  test('accepts either value during a write', () => {
    expect(keysOutOfOrder([writes, [step(3, 4, 'get', 'old'), step(5, 6, 'get', 'new')]])).toEqual(
      [],
    );
  });

  test.each([
    ['an older value after a newer', [step(3, 4, 'get', 'new'), step(5, 6, 'get', 'old')]],
    ['a stale value', [step(10, 11, 'get', 'old')]],
    ['a miss of a present key', [step(3, 4, 'get', undefined)]],
    ['a value that nobody wrote', [step(3, 4, 'get', 'nld')]],
  ])('rejects %s', (_, reads) => {
    expect(keysOutOfOrder([writes, reads])).toEqual(['k']);
  });
});

describe('histories of four racing threads are linearizable', () => {
  let racers;
  beforeAll(() => {
    // Two of them validate as they would on ARM.
    const arches = [undefined, undefined, 'arm64', 'arm64'];
    racers = arches.map((arch) => [startRecorder({ url: SHIPPED, arch }), 'racer']);
  });

  test.each([
    ['with no options', oneSegment],
    ['with frozen values', oneSegment.frozenValues()],
    ['with a policy and deadlines', oneSegment.maximumSize(1000).expireAfterAccess('1d')],
  ])('%s', async (_, builder) => {
    const reports = await record(builder, racers);
    expect(violations(reports)).toEqual([]);
    expect(reports[3].validationsByExchange).toBeGreaterThan(0);
  });
});

describe('a read that is overtaken by writes at any step', () => {
  let copy;
  let writer;
  const readers = {};
  beforeAll(() => {
    copy = instrumentedCopy();
    writer = [startRecorder({ url: SHIPPED }), 'writer'];
    for (const arch of ['x64', 'arm64'])
      readers[arch] = [startRecorder({ url: copy.url, arch }), 'reader'];
  });
  afterAll(() => copy.remove());

  test.each(['x64', 'arm64'])('is linearizable with the validation for %s', async (arch) => {
    for (let round = 0; round < 8; round++) {
      const builder = round % 2 ? oneSegment.frozenValues() : oneSegment;
      const reports = await record(builder, [readers[arch], writer], { round });
      expect(violations(reports)).toEqual([]);
      expect(reports[0].validationsByExchange > 0).toBe(arch === 'arm64');
    }
  });

  // The threads take turns, so only the cache's random hash varies. Most rounds show the fault.
  test.each(['hits', 'misses'])('fails the check when %s are not validated', async (broken) => {
    let found = [];
    for (let round = 0; round < 50 && found.length === 0; round++) {
      found = violations(await record(oneSegment, [readers.x64, writer], { round, broken }));
    }
    expect(found).not.toEqual([]);
  });
});

test('has() sees an entry that is renewed just before its old deadline is checked', async () => {
  const gate = new Gate();
  const cache = closing(oneSegment.ticker({ read: () => 0 }).build());
  cache.put('key', 1, { ttl: 10 });
  const isPresent = borrowThread().run(
    ({ attach }, handle, gate) =>
      attach(handle, { ticker: { read: () => (gate.passSync(), 10) } })
        .asMap()
        .has('key'),
    cache.handle(),
    gate,
  );
  await gate.reached();
  cache.put('key', 2, { ttl: 100 });
  gate.open();
  expect(await isPresent).toBe(true);
});

/** Runs `fn(scope, handle, thread, gate)` on four threads, which pass the gate together. */
async function onFourThreads(cache, fn) {
  const gate = new Gate();
  const results = [0, 1, 2, 3].map((thread) =>
    borrowThread().run(fn, cache.handle(), thread, gate),
  );
  await Promise.race([gate.reached(4), ...results]);
  gate.open();
  return Promise.all(results);
}

test('merges from four threads lose no increment', async () => {
  const cache = closing(oneSegment.build());
  const calls = await onFourThreads(cache, ({ attach }, handle, _, gate) => {
    const map = attach(handle).asMap();
    let calls = 0;
    // Every thread reads the same first value before any of them writes.
    map.putIfAbsent(0, 0);
    map.merge(0, 1, (a, b) => (calls++, gate.passSync(), a + b));
    for (let i = 1; i < 20_000; i++) map.merge(i % 2, 1, (a, b) => a + b);
    return calls;
  });
  expect([cache.getIfPresent(0), cache.getIfPresent(1)]).toEqual([40_000, 40_000]);
  expect(calls.reduce((a, b) => a + b)).toBeGreaterThanOrEqual(7);
});

test.each(['adaptive', 'lru', 'cost'])(
  'notifications and entries account for every write once: %s',
  async (policy) => {
    const WRITES = 3000;
    const heard = [];
    const cache = closing(
      CacheBuilder.newBuilder()
        .maximumSize(256)
        .evictionPolicy(policy)
        .removalListener((removal) => heard.push(removal))
        .build(),
    );
    const heardElsewhere = await onFourThreads(cache, ({ attach }, handle, thread, gate) => {
      const heard = [];
      // The removals of the threads with no listener go to the creator's.
      const cache = attach(
        handle,
        thread < 2 ? { removalListener: (removal) => heard.push(removal) } : {},
      );
      gate.passSync();
      for (let i = 0; i < 3000; i++) {
        const key = (i * i + thread * (i % 7)) % 601;
        const value = `${thread} ${i}`;
        if (i % 5 === 0) cache.asMap().compute(key, () => value);
        else cache.put(key, value, i % 5 === 1 ? { ttl: 0.01 } : undefined);
        if (i % 11 === 0) cache.invalidate((key * 3) % 601);
        if (i === 2000) cache.invalidateAll();
      }
      return cache.close().then(() => heard);
    });
    cache.cleanUp();
    await until(() => audit(cache).mail === 0);
    const removals = [heard, ...heardElsewhere].flat();
    const values = [...removals.map(({ value }) => value), ...cache.asMap().values()];
    expect([values.length, new Set(values).size]).toEqual([4 * WRITES, 4 * WRITES]);
    const causes = new Set(removals.map(({ cause }) => cause));
    expect(causes).toEqual(new Set(['EXPLICIT', 'REPLACED', 'EXPIRED', 'SIZE']));
  },
);
