// Every thread imports this module and gets the same cache, with the slow source behind it.

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';

/** Stands in for a database. `queryId` shows which query an answer came from, and `bolt-7`'s brand is `bolt`. */
async function queryProduct(id, { signal }) {
  await sleep(200, undefined, { signal });
  return {
    id,
    name: `Product ${id}`,
    brand: /^[a-z]+/.exec(id)?.[0] ?? 'acme',
    queryId: randomUUID(),
  };
}

export const products = CacheBuilder.newBuilder()
  .shared('products')
  .maximumSize(10_000)
  .expireAfterWrite('10m')
  .tags((id, product) => [`brand:${product.brand}`])
  .loadTimeout('10s')
  .recordStats()
  .build(queryProduct);
