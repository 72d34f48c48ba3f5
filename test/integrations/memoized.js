// Memoized functions that pool threads and a test's workers import.

import { threadId } from 'node:worker_threads';
import { CacheBuilder, memoize, memoizeSync } from 'threadcache';

const pooled = (name) =>
  CacheBuilder.newBuilder()
    .shared(name)

    .loaderPool(import.meta.url, { threads: 1 });

let calls = 0;
export const where = memoize(pooled('where'), (...args) => ({ args, threadId, call: ++calls }));

export const fibonacci = memoize(pooled('fibonacci'), async (n) =>
  n < 2 ? BigInt(n) : (await fibonacci(n - 1)) + (await fibonacci(n - 2)),
);

export const blocking = memoizeSync(pooled('blocking'), async () => threadId);

const arithmetic = pooled('arithmetic');
export const double = memoize(arithmetic, (n) => n * 2, { name: 'double' });
export const square = memoizeSync(arithmetic, (n) => n * n, { name: 'square' });
export const nothing = memoize(arithmetic, async () => {}, { name: 'nothing' });
