import { threadId } from 'node:worker_threads';
import { CacheBuilder, memoize } from 'threadcache';

export const square = memoize(
  CacheBuilder.newBuilder().shared('squares').loaderPool(__filename),
  (n: number) => `${n * n} from ${threadId}`,
);
