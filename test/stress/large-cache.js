/** Fills one segment to its limit, with the largest entry too, and a default cache past 4 GiB. */
import assert from 'node:assert/strict';
import { CacheBuilder } from 'threadcache';
import { audit } from '../support/audit.js';

const VALUE_BYTES = 8 * 2 ** 20;
const bytes = Buffer.alloc(VALUE_BYTES);
const valueFor = (key) => bytes.fill(`${key};`);

function checkAll(cache, count) {
  for (let key = 0; key < count; key++) assert.ok(cache.getIfPresent(key).equals(valueFor(key)));
  assert.equal(audit(cache).entries, count);
}

async function fillOneSegment() {
  const cache = CacheBuilder.newBuilder().concurrencyLevel(1).build();
  const largest = Buffer.alloc(2 ** 28 - 64, 'largest');
  cache.put('largest', largest);
  assert.ok(cache.getIfPresent('largest').equals(largest));
  cache.invalidate('largest');
  let count = 0;
  const fill = () => {
    for (; ; count++) cache.put(count, valueFor(count));
  };
  assert.throws(fill, { code: 'LIMIT_EXCEEDED', message: /concurrencyLevel/ });
  assert.equal(count, 511);
  checkAll(cache, count);
  // Leaves one hole of nearly 4 GiB, the largest that the allocator can meet.
  for (let key = 0; key < count - 1; key++) cache.invalidate(key);
  cache.put('largest', largest);
  assert.equal(audit(cache).entries, 2);
  await cache.close();
}

await fillOneSegment();
const cache = CacheBuilder.newBuilder().build();
const COUNT = 576;
for (let key = 0; key < COUNT; key++) cache.put(key, valueFor(key));
checkAll(cache, COUNT);
assert.ok(cache.memoryUsage().used > 2 ** 32);
console.log(`held ${(cache.memoryUsage().used / 2 ** 30).toFixed(2)} GiB`);
