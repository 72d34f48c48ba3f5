/** What a pool does only after seconds of real time. */
import { expect, test } from 'vitest';
import { project, runMain } from '../cache/script.js';
import { projectWith, runPreloaded } from './pool-projects.js';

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

test('loadTimeout ends the wait for a pool thread whose import stalls', async () => {
  const folder = projectWith(`
    if (!isMainThread) await new Promise(() => setInterval(() => {}, 1000));
    export const cache = builder.loadTimeout(1).build((key) => key);`);
  expect((await runMain(folder)).stdout).toMatch(/^LOAD_TIMEOUT: .*cache\.mjs.*top-level/);
});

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
