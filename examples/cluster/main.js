// Three processes under node:cluster share one cache through Redis.
//
//   node examples/cluster/main.js
//
// It uses the Redis at REDIS_URL, or else starts one of its own.

import assert from 'node:assert/strict';
import cluster from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startRedis } from './redis.js';

const folder = mkdtempSync(join(tmpdir(), 'threadcache-example-'));
process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
const env = {
  DATABASE: join(folder, 'prices.json'),
  PREFIX: `example-${randomUUID()}`,
  REDIS_URL: process.env.REDIS_URL ?? (await startRedis(folder)),
};
const products = Array.from({ length: 100 }, (_, i) => `product-${i}`);
const database = Object.fromEntries(products.map((product, i) => [product, 10 + i]));
writeFileSync(env.DATABASE, JSON.stringify(database));

cluster.setupPrimary({ exec: fileURLToPath(new URL('worker.js', import.meta.url)) });
cluster.on('exit', (worker) => assert(worker.exitedAfterDisconnect, 'A worker has crashed.'));
const workers = [cluster.fork(env), cluster.fork(env), cluster.fork(env)];
await Promise.all(workers.map((worker) => once(worker, 'message')));

async function ask(worker, action, argument) {
  worker.send({ action, argument });
  return (await once(worker, 'message'))[0].result;
}
const askAll = (...request) => Promise.all(workers.map((worker) => ask(worker, ...request)));
const countQueries = async () => (await askAll('queries')).reduce((sum, count) => sum + count);

for (const prices of await askAll('getAll', products)) assert.deepEqual(prices, database);
console.log(`3 processes each read 100 prices: ${await countQueries()} queries.`);

writeFileSync(env.DATABASE, JSON.stringify({ ...database, 'product-7': 5 }));
await ask(workers[0], 'invalidate', 'product-7');
// The others hear of it a moment later.
let seen;
do seen = (await askAll('getAll', ['product-7'])).map((prices) => prices['product-7']);
while (seen.includes(database['product-7']));
console.log(`One changed a price from 17 to 5 and invalidated it. They read ${seen.join(', ')}.`);
console.log(`In all: ${await countQueries()} queries.`);

cluster.disconnect();
