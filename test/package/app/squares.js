import { threadId } from 'node:worker_threads';
import { CacheBuilder, memoize } from 'threadcache';

export const square = memoize(
  CacheBuilder.newBuilder()
    .shared('squares')
    .loaderPool(import.meta.url),
  (n) => `${n * n} from ${threadId}`,
);
