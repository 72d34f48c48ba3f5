/** Run as a process: fills an unbounded cache in what it takes for a container of 32 MiB. */
import assert from 'node:assert/strict';
import { CacheBuilder } from 'threadcache';
import { audit } from '../support/audit.js';

const AVAILABLE_BYTES = 32 * 2 ** 20;
process.constrainedMemory = () => AVAILABLE_BYTES;

const cache = CacheBuilder.newBuilder().build();
const valueFor = (key) => `${key};`.padEnd(50_000, '.');
const refusal = { code: 'LIMIT_EXCEEDED' };
let count = 0;
assert.throws(() => {
  for (; count < 10_000; count++) cache.put(count, valueFor(count));
}, refusal);

const large = 'x'.repeat(2 ** 22);
assert.throws(() => cache.put(0, large), refusal);
assert.throws(() => cache.getSync('loaded', () => large), refusal);
assert.ok(cache.memoryUsage().allocated <= 0.75 * AVAILABLE_BYTES);
assert.deepEqual([cache.size(), audit(cache).claims], [count, 0]);
for (let key = 0; key < count; key++) assert.equal(cache.getIfPresent(key), valueFor(key));

cache.invalidateAll();
cache.put('again', valueFor(0));
console.log(`Full at ${count} entries`);
