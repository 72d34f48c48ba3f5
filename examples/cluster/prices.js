// The cache that every worker process imports: shared memory, then Redis, then the "database".

import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { tiered } from 'threadcache/tiered';

export const counts = { queries: 0 };

async function queryPrice(product) {
  counts.queries++;
  await sleep(50);
  return JSON.parse(await readFile(process.env.DATABASE, 'utf8'))[product];
}

export const prices = tiered(
  CacheBuilder.newBuilder().shared('prices').maximumSize(10_000),
  redisTier({ url: process.env.REDIS_URL, prefix: process.env.PREFIX, ttl: '1m' }),
  queryPrice,
);
