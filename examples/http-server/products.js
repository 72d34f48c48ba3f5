// Every thread imports this module and gets the same cache, with the slow source behind it.

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';

/** Stands in for a database. `queryId` shows which query an answer came from. */
async function queryProduct(id, { signal }) {
  await sleep(200, undefined, { signal });
  return { id, name: `Product ${id}`, queryId: randomUUID() };
}

export const products = CacheBuilder.newBuilder()
  .shared('products')
  .maximumSize(10_000)
  .expireAfterWrite('10m')
  .loadTimeout('10s')
  .recordStats()
  .build(queryProduct);
