/** Run as a process: builds and uses shared caches, and prints the addresses that one reserves. */
import assert from 'node:assert/strict';
import { CacheBuilder } from 'threadcache';

const [count, spec] = process.argv.slice(2);
const caches = Array.from({ length: count }, (_, i) =>
  CacheBuilder.from(spec).shared(`${i}`).build(),
);
const value = Buffer.alloc(2 ** 18, 'value');
for (let key = 0; key < 20_000; key++) caches[0].put(key, key % 1000 === 999 ? value : key);
assert.deepEqual(caches[0].getIfPresent(19_999), value);
console.log(caches[0].handle().regions.reduce((sum, region) => sum + region.maxByteLength, 0));
