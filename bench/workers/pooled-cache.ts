// A cache whose loads run on a pool of one thread.

import { CacheBuilder } from 'threadcache';
import trivialTask from './trivial-task.js';

export const pooledCache = CacheBuilder.newBuilder()
  .shared('bench-pooled')
  .maximumSize(Number(process.env.BENCH_POOLED_CACHE_SIZE))
  .loaderPool(import.meta.url, { threads: 1 })
  .build(trivialTask);
