// A memoized CPU-heavy function, and what it does to the event loop with and without a pool.
//
//   node examples/memoize/main.js

import assert from 'node:assert/strict';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { countHere, countOnPool } from './primes.js';

const LIMITS = [1_000_000, 2_000_000, 1_000_000, 2_000_000];

async function measure(count) {
  // The monitor sees a delay only between two of its ticks, hence the pauses around the work.
  const delay = monitorEventLoopDelay({ resolution: 1 });
  delay.enable();
  await sleep(10);
  const start = performance.now();
  const counts = await Promise.all(LIMITS.map((limit) => count(limit)));
  const elapsedMs = performance.now() - start;
  await sleep(10);
  delay.disable();

  assert.deepEqual(counts, [78_498, 148_933, 78_498, 148_933]);
  return {
    'time (ms)': Math.round(elapsedMs),
    'longest event loop delay (ms)': Math.round(delay.max / 1e6),
  };
}

console.log(`Counting the primes up to ${LIMITS.join(', ')}`);
console.table({
  'on the main thread': await measure(countHere),
  'on the loader pool': await measure(countOnPool),
  remembered: await measure(countOnPool),
});
