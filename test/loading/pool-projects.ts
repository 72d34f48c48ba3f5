import { project, runMain } from '../cache/script.js';

/** A project whose main module prints what `get('a')` gives, closes the cache and waits for its pool. */
export function projectWith(cacheModule) {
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

/** Runs `main` beside a pooled cache, with a preload that runs `onWorkers` on the pool's threads. */
export function runPreloaded(onWorkers, main) {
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
