// An application's own piscina pool, whose tasks share a cache.
//
//   node examples/piscina/main.js

import assert from 'node:assert/strict';
import { Piscina } from 'piscina';
import { CacheBuilder } from 'threadcache';

const TENANTS = ['acme', 'globex', 'initech', 'umbrella', 'wonka'];

const signingKeys = CacheBuilder.newBuilder().maximumSize(1000).recordStats().build();
const pool = new Piscina({
  filename: new URL('./sign.js', import.meta.url).href,
  minThreads: 3,
  maxThreads: 3,
});

const results = await Promise.all(
  Array.from({ length: 300 }, (_, i) =>
    pool.run({
      keys: signingKeys.handle(),
      tenant: TENANTS[i % TENANTS.length],
      document: `Invoice ${i}`,
    }),
  ),
);
await pool.destroy();

const threads = new Set(results.map(({ threadId }) => threadId));
const { loadCount } = signingKeys.stats();
assert.equal(loadCount, TENANTS.length);
console.log(
  `${threads.size} threads signed ${results.length} documents for ${TENANTS.length} tenants, and derived ${loadCount} keys.`,
);
console.log(signingKeys);
