/**
 * Measures how soon a thread that is waiting for another carries on after its death: from just
 * before the victim calls `process.exit()` until the waiting call returns.
 */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { CacheBuilder } from 'threadcache';
import { Precompiled } from './precompile.js';

const victims = new Precompiled(new URL('recovery-victim.js', import.meta.url));

const WAITS = {
  'a put, for a lock': ['lock', (cache) => cache.put('key', 1)],
  'get, for a load': ['load', (cache) => cache.get('key', () => 1)],
  'getSync, for a load': ['load', (cache) => cache.getSync('key', () => 1)],
};

async function recoveryMs([holds, wait], busyMs) {
  const cache = CacheBuilder.newBuilder().concurrencyLevel(1).build();
  const diedAtMs = new Float64Array(new SharedArrayBuffer(8));
  const victim = victims.start({ handle: cache.handle(), holds, busyMs, diedAtMs });
  await once(victim, 'message');
  await wait(cache);
  const elapsedMs = performance.now() - diedAtMs[0];
  assert.ok(diedAtMs[0] > 0, 'a live thread was taken for dead');
  assert.equal(cache.getIfPresent('key'), 1);
  await cache.close();
  return elapsedMs;
}

async function report(name, deaths, busyMs) {
  const times = [];
  // The victims' lives are spread over the gap between two probes.
  for (let i = 0; i < deaths; i++)
    times.push(await recoveryMs(WAITS[name], busyMs * (1 + (0.4 * i) / deaths)));
  times.sort((a, b) => a - b);
  const [median, longest] = [times[deaths >> 1], times.at(-1)].map((ms) => ms.toFixed(0));
  console.log(
    `${name}, held for ${busyMs} ms or more: ${deaths} deaths, median ${median} ms, longest ${longest} ms`,
  );
}

for (const name of Object.keys(WAITS)) await report(name, 30, 50);
await report('getSync, for a load', 5, 3000);
