/** A pool thread's last removal is posted late, after the caller has its value. */
import { isMainThread } from 'node:worker_threads';
import { CacheBuilder } from 'threadcache';
import { internalsOf } from '../../dist/cache/internals.js';

export const heard = [];

export const cache = CacheBuilder.newBuilder()
  .shared('late removals')
  .maximumSize(1)
  .loaderPool(import.meta.url, { threads: 1 })
  .removalListener(({ key }) => void heard.push(key))
  .build((key) => key);

if (!isMainThread) {
  const { notices } = internalsOf(cache).store;
  const post = notices.post.bind(notices);
  notices.post = (notice) => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
    post(notice);
  };
}
