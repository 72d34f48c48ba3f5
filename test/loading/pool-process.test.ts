/** The pool as a whole process sees it. */
import { expect, test } from 'vitest';
import { project, runMain } from '../cache/script.js';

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

test('a CommonJS module gives its __filename, and idle threads end and start again', async () => {
  const folder = project({
    'cache.cjs': `
      const { CacheBuilder } = require('threadcache');
      const { threadId } = require('node:worker_threads');
      exports.cache = CacheBuilder.newBuilder().shared('name').loaderPool(__filename).build(() => threadId);`,
    'main.mjs': `
      import { cache } from './cache.cjs';
      let started = 0;
      const ended = new Promise((resolve) => process.on('worker', (worker) => (started++, worker.on('exit', resolve))));
      await new Promise(setImmediate);
      const startedEarly = started;
      const first = await cache.get('a');
      const keepAlive = setInterval(() => {}, 1000);
      await ended;
      clearInterval(keepAlive);
      console.log(startedEarly, first > 0, (await cache.get('b')) > first);`,
  });
  expect((await runMain(folder)).stdout).toBe('0 true true');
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

/** A project whose main module prints what `get('a')` gives, closes the cache and waits for its pool. */
function projectWith(cacheModule) {
  return project({
    'cache.mjs': `
      import { isMainThread } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const builder = CacheBuilder.newBuilder().shared('name').loaderPool(import.meta.url, { threads: 1 });
      ${cacheModule}`,
    'main.mjs': `
      import { cache } from './cache.mjs';
      console.log(await cache.get('a').catch(({ code, message }) => code + ': ' + message));
      await cache.close();`,
  });
}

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

test('loadTimeout ends the wait for a pool thread whose import stalls', async () => {
  const folder = projectWith(`
    if (!isMainThread) await new Promise(() => setInterval(() => {}, 1000));
    export const cache = builder.loadTimeout(1).build((key) => key);`);
  expect((await runMain(folder)).stdout).toMatch(/^LOAD_TIMEOUT: .*cache\.mjs.*top-level/);
});

/** Runs `main` beside a pooled cache, with a preload that runs `onWorkers` on the pool's threads. */
function runPreloaded(onWorkers, main) {
  const folder = project({
    'preload.cjs': `if (!require('node:worker_threads').isMainThread) { ${onWorkers} }`,
    'cache.mjs': `
      import { CacheBuilder } from 'threadcache';
      export const cache = CacheBuilder.newBuilder().shared('name').loaderPool(import.meta.url, { threads: 1 })
        .build((key) => { for (let line = 0; line < 100; line++) console.log(key); return key; });`,
    'main.mjs': `import { cache } from './cache.mjs';\n${main}`,
  });
  return runMain(folder, { flags: ['--require', './preload.cjs'] });
}

test("a preload's timer does not keep the pool's threads, and no output is lost", async () => {
  const { stdout } = await runPreloaded(
    'setInterval(() => {}, 1000);',
    `const ended = new Promise((resolve) => process.on('worker', (worker) => worker.on('exit', resolve)));
     const keepAlive = setInterval(() => {}, 1000);
     await cache.get('a');
     await ended;
     clearInterval(keepAlive);`,
  );
  expect(stdout.split('\n')).toEqual(Array(100).fill('a'));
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
