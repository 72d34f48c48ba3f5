import { threadId } from 'node:worker_threads';
import { CacheBuilder } from 'threadcache';

export const lengths = CacheBuilder.newBuilder()
  .shared('lengths')
  .loaderPool(import.meta.url, { threads: 2 })
  .build((text) => ({ length: text.length, loadId: crypto.randomUUID(), threadId }));
