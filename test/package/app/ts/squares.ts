import { threadId } from 'node:worker_threads';
import { CacheBuilder, memoize } from 'threadcache';
import { Power } from './power.js';

export const square = memoize(
  CacheBuilder.newBuilder()
    .shared('squares')
    .loaderPool(import.meta.url),
  (n: number) => `${n ** Power.Square} from ${threadId}`,
);
