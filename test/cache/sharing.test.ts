/** Reaching one cache from many threads: by name, by handle, and until it is closed. */
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Piscina } from 'piscina';
import { attach, CacheBuilder } from 'threadcache';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  attachOn,
  borrowThread,
  closing,
  outcomeOf,
  startThread,
  uniqueName,
} from '../support/threads.js';
import { codeOf, observed, range } from './fixtures.js';
import { PACKAGE_ROOT, project, runMain } from './script.js';

const named = (name) => CacheBuilder.newBuilder().shared(name);

describe('shared', () => {
  test("joins the same memory, with each thread's own loader and listener", async () => {
    const name = uniqueName();
    const heard = [];
    const cache = closing(
      named(name)
        .removalListener(({ key }) => heard.push(key))
        .build(() => 'by the creator'),
    );
    await cache.get('a');
    const seen = await startThread().run(async ({ CacheBuilder }, name) => {
      const heard = [];
      const cache = CacheBuilder.newBuilder()
        .shared(name)
        .removalListener(({ key }) => heard.push(key))
        .build(() => 'by the worker');
      const values = [await cache.get('a'), await cache.get('b')];
      cache.invalidate('a');
      return { values, heard };
    }, name);
    expect(seen).toEqual({ values: ['by the creator', 'by the worker'], heard: ['a'] });
    expect([[...cache.asMap()], heard]).toEqual([[['b', 'by the worker']], []]);
  });

  test('reaches a grandchild through a thread that never loaded the package', async () => {
    const folder = project({
      'main.mjs': `
        import { once } from 'node:events';
        import { Worker } from 'node:worker_threads';
        import { cache } from './cache.mjs';
        await once(new Worker('new (require("node:worker_threads").Worker)("./grandchild.mjs")', { eval: true }), 'exit');
        console.log(cache.getIfPresent('a'));`,
      'cache.mjs': `
        import { CacheBuilder } from 'threadcache';
        export const cache = CacheBuilder.newBuilder().shared('name').build();`,
      'grandchild.mjs': `(await import('./cache.mjs')).cache.put('a', 'from below');`,
    });
    expect(await runMain(folder)).toEqual({ stdout: 'from below', stderr: '' });
  });

  test.each([
    ['maximumSize', (builder) => builder.maximumSize(11).expireAfterWrite('1s')],
    ['expireAfterWrite', (builder) => builder.maximumSize(10)],
    ['recordStats', (builder) => builder.maximumSize(10).expireAfterWrite('1s').recordStats()],
  ])('with another %s is CONFIG_MISMATCH', (option, configure) => {
    const name = uniqueName();
    const cache = closing(named(name).maximumSize(10).expireAfterWrite('1s').build());
    expect(() => configure(named(name)).build()).toThrow(
      expect.objectContaining({
        code: 'CONFIG_MISMATCH',
        message: expect.stringContaining(option),
      }),
    );
    closing(named(name).expireAfterWrite(1000).maximumSize(10).build()).put('a', 1);
    expect(cache.getIfPresent('a')).toBe(1);
  });

  test('is freed by the last close, on whichever thread', async () => {
    const name = uniqueName();
    const first = named(name).build();
    first.put('a', 1);
    const other = await attachOn(borrowThread(), first);
    await first.close();
    const second = named(name).build();
    expect(second.getIfPresent('a')).toBe(1);
    await second.close();
    await other.call('close');
    expect(closing(named(name).maximumSize(5).build()).size()).toBe(0);
  });
});

describe('attach', () => {
  test('takes a handle from workerData or a piscina task', async () => {
    const { cache } = observed(undefined, (key) => key * 2);
    const folder = project({
      'task.mjs': `
        import { workerData } from 'node:worker_threads';
        import { attach } from 'threadcache';
        export default async ({ handle, key }) =>
          (await attach(handle).get(key)) + (await attach(workerData).get(key));`,
    });
    const filename = join(folder, 'task.mjs');
    const pool = new Piscina({
      filename,
      minThreads: 1,
      maxThreads: 1,
      workerData: cache.handle(),
    });
    onTestFinished(() => pool.destroy());
    const tasks = range(50).map((key) => pool.run({ handle: cache.handle(), key }));
    expect(await Promise.all(tasks)).toEqual(range(50).map((key) => key * 4));
    expect(cache.stats()).toMatchObject({ hitCount: 50, loadCount: 50 });
  });

  test('sees what was stored before the handle was made, and after the cache has grown', async () => {
    const { cache } = observed();
    cache.put('before', 1);
    const other = await attachOn(borrowThread(), cache);
    cache.putAll(range(200).map((key) => [key, new Uint8Array(20_000).fill(key)]));
    expect(await other.call('getIfPresent', 'before')).toBe(1);
    expect((await other.call('getIfPresent', 199))[19_999]).toBe(199);
  });

  test('leaves loads to the creator unless it has a loader', async () => {
    const { cache } = observed(undefined, () => 'creator');
    const without = await attachOn(borrowThread(), cache);
    const own = await attachOn(borrowThread(), cache, ({ state }) => {
      state.options = { loader: { load: () => 'own' } };
    });
    const values = [without.call('get', 1), without.call('getSync', 2), own.call('get', 3)];
    expect(await Promise.all(values)).toEqual(['creator', 'creator', 'own']);
    await cache.close();
    expect(await without.call('get', 4)).toBe('own');
    await own.call('close');
    expect(await outcomeOf(without.call('get', 5))).toEqual({ error: 'NO_LOADER' });
  });

  test('has its loads served by a creator that the program has dropped', async () => {
    const handle = CacheBuilder.newBuilder()
      .build(() => 'creator')
      .handle();
    await new Promise(setImmediate);
    gc();
    expect(await closing(attach(handle)).get('a')).toBe('creator');
  });

  const codec = { encode: (text) => Buffer.from(text), decode: (b) => Buffer.from(b).toString() };

  test.each([
    ['weigher', () => 1, (builder) => builder.maximumWeight(10)],
    ['expireAfter', () => 1000],
    ['codec', codec],
    ['ticker', { read: () => 0 }],
  ])("without the creator's %s is CONFIG_MISMATCH", (option, value, configure = (b) => b) => {
    const cache = closing(configure(CacheBuilder.newBuilder())[option](value).build());
    expect(() => attach(cache.handle())).toThrow(
      expect.objectContaining({
        code: 'CONFIG_MISMATCH',
        message: expect.stringContaining(option),
      }),
    );
    closing(attach(cache.handle(), { [option]: value })).put('a', 'text');
    expect(cache.getIfPresent('a')).toBe('text');
  });

  test('without a class fails only the read that needs it', () => {
    class User {}
    const { cache } = observed((builder) => builder.classes({ User }));
    cache.putAll(Object.entries({ user: new User(), plain: {} }));
    const without = closing(attach(cache.handle()));
    expect(() => without.getIfPresent('user')).toThrow(/User/);
    expect(without.getIfPresent('plain')).toEqual({});
    expect(
      closing(attach(cache.handle(), { classes: { User } })).getIfPresent('user'),
    ).toBeInstanceOf(User);
  });
});

describe('close', () => {
  test('ends one object, whose every call is then CLOSED', async () => {
    const { cache } = observed(undefined, () => 1);
    const second = attach(cache.handle());
    const map = second.asMap();
    cache.putAll(Object.entries({ a: 1, b: 2 }));
    const iterator = map.keys();
    iterator.next();
    await second[Symbol.asyncDispose]();
    await second.close();
    const byKey = ['getIfPresent', 'get', 'getSync', 'refresh', 'invalidate', 'inspect'];
    const byKeys = ['getAllPresent', 'getAll', 'invalidateAll', 'putAll'];
    const bare = ['size', 'cleanUp', 'stats', 'asMap', 'memoryUsage', 'handle', 'invalidateAll'];
    const calls = [
      ...byKey.map((method) => () => second[method]('a')),
      ...byKeys.map((method) => () => second[method]([])),
      ...bare.map((method) => () => second[method]()),
      ...[() => second.put('a', 2), () => map.get('a'), () => map.size, () => iterator.next()],
    ];
    for (const call of calls) expect(await outcomeOf(call)).toEqual({ error: 'CLOSED' });
    expect(cache.getIfPresent('a')).toBe(1);
  });

  test('may be called by a listener or a loader', async () => {
    const cache = CacheBuilder.newBuilder()
      .shared(uniqueName())
      .removalListener(() => cache.close())
      .build();
    cache.putAll(range(600).map((key) => [key, key]));
    expect(['nothing thrown', 'CLOSED']).toContain(codeOf(() => cache.invalidateAll()));
    const loading = named(uniqueName()).build(() => (loading.close(), 1));
    expect(await outcomeOf(loading.get('a'))).toEqual({ error: 'CLOSED' });
  });

  test('is optional: idle caches keep no thread alive, and an awaited get does', async () => {
    const folder = project({
      'main.mjs': `
        import { Worker } from 'node:worker_threads';
        import { CacheBuilder } from 'threadcache';
        const cache = CacheBuilder.newBuilder().removalListener(() => {}).cleanUpEvery(5)
          .build((key) => new Promise((resolve) => setTimeout(resolve, 100, key).unref()));
        new Worker('./worker.mjs', { workerData: cache.handle() });`,
      'worker.mjs': `
        import { workerData } from 'node:worker_threads';
        import { attach } from 'threadcache';
        attach(workerData, { removalListener() {} }).get('loaded').then(console.log);`,
    });
    expect(await runMain(folder)).toEqual({ stdout: 'loaded', stderr: '' });
  });
});

function addCopyOfPackage(folder) {
  for (const name of ['dist', 'package.json']) {
    cpSync(join(PACKAGE_ROOT, name), join(folder, 'copy', name), { recursive: true });
  }
  symlinkSync(join(PACKAGE_ROOT, 'node_modules'), join(folder, 'copy', 'node_modules'), 'junction');
}

test('two copies of the package work together', async () => {
  const folder = project({
    'main.mjs': `
      import assert from 'node:assert/strict';
      import * as one from 'threadcache';
      import * as two from './copy/dist/index.js';
      import { FakeTicker } from './copy/dist/testing.js';
      assert.notEqual(one.CacheBuilder, two.CacheBuilder);
      const ticker = new FakeTicker();
      const heard = [];
      let loads = 0;
      const builder = (copy) => copy.CacheBuilder.newBuilder().shared('name').ticker(ticker).frozenValues();
      const load = async (key) => (key === 'cycle' ? second.get(key) : { load: ++loads });
      const first = builder(one).removalListener(({ cause }) => heard.push(cause)).build(load);
      const second = builder(two).build(load);
      const attached = two.attach(first.handle());
      const values = await Promise.all([first.get('a'), second.get('a'), attached.get('a'), attached.get('b')]);
      assert.deepEqual(values.map(({ load }) => load), [1, 1, 1, 2]);
      second.put({ id: 1 }, { when: new Date(5) }, { ttl: 10 });
      assert.deepEqual(first.getIfPresent({ id: 1 }), { when: new Date(5) });
      ticker.advance(10);
      first.invalidate({ id: 1 });
      second.invalidate('a');
      while (heard.length < 2) await new Promise(setImmediate);
      assert.deepEqual(heard, ['EXPIRED', 'EXPLICIT']);
      const error = await first.get('cycle').catch((error) => error);
      assert(error instanceof one.CacheError && error instanceof two.CacheError);
      await Promise.all([first, second, attached].map((cache) => cache.close()));
      console.log(error.code, builder(two).build().size());`,
  });
  addCopyOfPackage(folder);
  expect(await runMain(folder)).toEqual({ stdout: 'RECURSIVE_LOAD 0', stderr: '' });
});

test('a copy with another memory layout refuses the name and the handle', async () => {
  const folder = project({
    'main.mjs': `
      import assert from 'node:assert/strict';
      import * as one from 'threadcache';
      import * as two from './copy/dist/index.js';
      const cache = one.CacheBuilder.newBuilder().shared('name').build();
      const isRefusal = (error) => error instanceof one.CacheError && /one version/.test(error.message);
      assert.throws(() => two.attach(cache.handle()), isRefusal);
      assert.throws(() => two.CacheBuilder.newBuilder().shared('name').build(), isRefusal);
      console.log(await two.CacheBuilder.newBuilder().shared('other').build().get(1, () => 'works'));`,
  });
  addCopyOfPackage(folder);
  const file = join(folder, 'copy/dist/threads/thread-local.js');
  writeFileSync(file, readFileSync(file, 'utf8').replace('LAYOUT_VERSION = ', '$&1 + '));
  expect(await runMain(folder)).toEqual({ stdout: 'works', stderr: '' });
});
