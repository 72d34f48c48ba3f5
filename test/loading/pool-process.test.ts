/** The pool as a whole process sees it. */
import { expect, test } from 'vitest';
import { project, runMain } from '../cache/script.js';
import { projectWith, runPreloaded } from './pool-projects.js';

test('a script with timers and a pool exits at its end, and not before', async () => {
  const folder = project({
    'cache.mjs': `
      import { CacheBuilder } from 'threadcache';
      export const cache = CacheBuilder.newBuilder().shared('name').loaderPool(import.meta.url)
        .cleanUpEvery(5).refreshAfterWrite(5, { eager: true }).removalListener(() => {})
        .build((key) => new Promise((resolve) => setTimeout(resolve, 100, key).unref()));`,
    'main.mjs': `
      import { cache } from './cache.mjs';
      cache.get('a').then(() => cache.getAll(['a', 'b'])).then((all) => console.log(...all.values()));`,
  });
  expect(await runMain(folder)).toEqual({ stdout: 'a b', stderr: '' });
});

test('a script whose eager reloads wait on timers of their own exits too', async () => {
  const folder = project({
    'main.mjs': `
      import { setTimeout as sleep } from 'node:timers/promises';
      import { CacheBuilder } from 'threadcache';
      const cache = CacheBuilder.newBuilder().refreshAfterWrite(5, { eager: true }).build((key) => sleep(key, key));
      console.log(...(await cache.getAll([20, 33, 47])).values());
      await sleep(100);`,
  });
  expect(await runMain(folder)).toEqual({ stdout: '20 33 47', stderr: '' });
});

test('the entry module is refused, with the remedy', async () => {
  const folder = project({
    'main.mjs': `
      import { CacheBuilder } from 'threadcache';
      CacheBuilder.newBuilder().shared('name').loaderPool(import.meta.url).build(() => 1);`,
  });
  await expect(runMain(folder)).rejects.toThrow(/module of its own[^]*INVALID_OPTION/);
});

test('a loader on one pool may use a cache with another pool', async () => {
  const folder = project({
    'caches.mjs': `
      import { CacheBuilder } from 'threadcache';
      const pooled = (name) => CacheBuilder.newBuilder().shared(name).loaderPool(import.meta.url, { threads: 1 }).recordStats();
      export const inner = pooled('inner').build(async (n) => n + 1);
      export const outer = pooled('outer').build(async (n) => 2 * (await inner.get(n)));`,
    'main.mjs': `
      import { inner, outer } from './caches.mjs';
      console.log(await outer.get(1), await inner.get(1), await inner.get(2), inner.stats().loadCount);`,
  });
  expect(await runMain(folder)).toEqual({ stdout: '4 2 3 2', stderr: '' });
});

test.each(['--import', '--require'])('the module may also be preloaded with %s', async (flag) => {
  const folder = projectWith('export const cache = builder.build((key) => key + isMainThread);');
  expect((await runMain(folder, { flags: [flag, './cache.mjs'] })).stdout).toBe('afalse');
});

test("pool threads see the program's arguments", async () => {
  const folder = projectWith(
    'export const cache = builder.build(() => process.argv.slice(2).join());',
  );
  expect((await runMain(folder, { argv: ['--port', '80'] })).stdout).toBe('--port,80');
});

test("a pool thread has no workerData, and the workers that it starts are not the pool's", async () => {
  const folder = projectWith(`
    import { once } from 'node:events';
    import { parentPort, threadId, Worker, workerData } from 'node:worker_threads';
    export const cache = builder.build(async (key) => {
      if (key === 'inner') return threadId;
      const [loadedBy] = await once(new Worker(new URL(import.meta.url), { workerData: 'ask' }), 'message');
      return [workerData ?? 'none', loadedBy === threadId].join();
    });
    if (workerData === 'ask') parentPort.postMessage(await cache.get('inner'));`);
  expect((await runMain(folder)).stdout).toBe('none,true');
});

test('a top-level getSync that a pool thread cannot serve is told to await', async () => {
  const folder = projectWith(`
    export const cache = builder.build(async (key) => key);
    if (!isMainThread) cache.getSync('b');`);
  expect((await runMain(folder)).stdout).toMatch(/^NO_LOADER: .*pool thread.*"await get\(\)"/);
});

test.each([
  ['process.exit(0)', 'exit code 0'],
  ['process.exit(1)', 'exit code 1'],
  ['throw new Error("Port taken")', 'Port taken'],
])('loads fail with the remedy when a preload does %s', async (ending, reason) => {
  const { stdout } = await runPreloaded(
    ending,
    `for (const key of 'ab') await cache.get(key).catch(({ code, message }) => console.log(code, message));`,
  );
  const failure = expect.stringMatching(`^UNSUPPORTED .*${reason}.*isMainThread`);
  expect(stdout.split('\n')).toEqual([failure, failure]);
});
