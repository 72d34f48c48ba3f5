/** A parked thread is alive, but its event loop stands still, as in an idle piscina worker. */
import { setTimeout as sleep } from 'node:timers/promises';
import { attach } from 'threadcache';
import { expect, test } from 'vitest';
import { manualLoader, observed } from '../cache/fixtures.js';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, closing, Gate, until } from '../support/threads.js';

/** Each load on the other thread gives 'theirs' once that thread's event loop turns. */
async function withOtherThread(cache) {
  return attachOn(borrowThread(), cache, ({ state, sleep }) => {
    state.options = { loader: () => sleep(1, 'theirs') };
  });
}

// One test, since each of its cases has to wait the same two seconds.
test('only loads with no caller are run again, and the first result wins', async () => {
  const { load, calls } = manualLoader();
  const { cache, ticker, removals } = observed(
    (builder) => builder.refreshAfterWrite('1m').expireAfterWrite('1h'),
    load,
  );
  const [other, blocked, gate] = [await withOtherThread(cache), borrowThread(), new Gate()];
  const expiry = new Gate();
  const expiring = ['we win', 'they win', 'joined', 'blocked', 'invalidated'];
  for (const key of expiring) cache.put(key, 'old');
  cache.put('only read', 'old', { ttl: '1d' });
  ticker.advance('2m');
  const theirs = other.run(
    async ({ state: { cache } }, expiring, gate, expiry) => {
      for (const key of [...expiring, 'only read']) cache.getIfPresent(key);
      void cache.refresh('refreshed');
      const impatient = new AbortController();
      cache.get('aborted', { signal: impatient.signal }).catch(() => {});
      impatient.abort();
      expiry.passSync();
      const wanted = [cache.get('missed'), cache.get('joined')];
      gate.passSync();
      return Promise.all(wanted);
    },
    expiring,
    gate,
    expiry,
  );
  await expiry.reached();
  ticker.advance('2h');
  expiry.open();
  await gate.reached();

  const taken = ['we win', 'they win', 'refreshed', 'aborted'];
  const gets = Object.fromEntries([...taken, 'missed', 'joined'].map((k) => [k, cache.get(k)]));
  const blockedGet = blocked.run(
    ({ attach }, handle) => attach(handle).getSync('blocked', () => 'by the blocked caller'),
    cache.handle(),
  );
  cache.invalidate('invalidated');
  await until(() => cache.getIfPresent('only read') && calls.length === taken.length + 1);
  expect(calls.map((call) => call.key).sort()).toEqual([...taken, 'only read'].sort());
  expect(await blockedGet).toBe('by the blocked caller');
  const finish = (key) => calls.find((call) => call.key === key).resolve('ours');
  for (const key of ['we win', 'refreshed', 'aborted', 'only read']) finish(key);
  expect(await gets['we win']).toBe('ours');

  gate.open();
  expect(await theirs).toEqual(['theirs', 'theirs']);
  expect(await Promise.all([gets['they win'], gets.missed, gets.joined])).toEqual(
    Array(3).fill('theirs'),
  );
  finish('they win');
  await until(() => audit(cache).claims === 0);
  const keys = ['we win', 'they win', 'only read', 'invalidated'];
  expect(keys.map((key) => cache.getIfPresent(key))).toEqual(['ours', 'theirs', 'ours', undefined]);
  expect(removals.filter(([key]) => key === 'we win')).toEqual([['we win', 'old', 'EXPIRED']]);
});

test('a parked thread holds up neither a batch that it runs nor one that it has added to', async () => {
  const { cache } = observed((builder) => builder.batchLoads({ maxSize: 2, maxDelay: '100ms' }), {
    load: String,
    loadAll: (keys) => keys.map((key) => [key, 'ours']),
  });
  const reloading = observed((builder) => builder.refreshAfterWrite('1m').batchLoads(), {
    load: String,
    loadAll: (keys) => keys.map((key) => [key, 'reloaded']),
  });
  const other = await attachOn(borrowThread(), cache, ({ state }) => {
    state.options = { loader: { load: String, loadAll: () => new Promise(() => {}) } };
  });
  const gate = new Gate();
  reloading.cache.put('due', 'old');
  reloading.ticker.advance('2m');
  const ours = cache.get('a');
  const parked = other.run(
    ({ state, attach }, handle, gate) => {
      const impatient = new AbortController();
      state.cache.get('b', { signal: impatient.signal }).catch(() => {});
      impatient.abort();
      attach(handle).getIfPresent('due');
      gate.passSync();
    },
    reloading.cache.handle(),
    gate,
  );
  // This thread blocks, so that its timer cannot start the batch.
  gate.reachedSync();
  await until(() => reloading.cache.getIfPresent('due') === 'reloaded');
  expect(await ours).toBe('ours');
  gate.open();
  await parked;
});

test('a slow reload stays with a thread whose event loop turns', async () => {
  const { cache, ticker } = observed(
    (builder) => builder.refreshAfterWrite('1m').expireAfterWrite('1h'),
    () => 'ours',
  );
  const [other, gate] = [await attachOn(borrowThread(), cache), new Gate()];
  cache.put('a', 'old');
  ticker.advance('2m');
  await other.run(({ state }, gate) => state.cache.get('a', () => gate.pass()), gate);
  ticker.advance('2h');
  const waiting = cache.get('a');
  await sleep(2300);
  gate.open();
  expect(await waiting).toBe(1);
});

test('a waiter with a function of its own runs a load that is queued for a parked creator', async () => {
  const [creator, gate] = [borrowThread(), new Gate()];
  const handle = await creator.run(({ CacheBuilder, state }) =>
    (state.cache = CacheBuilder.newBuilder().build(() => 'theirs')).handle(),
  );
  const parked = creator.run((_, gate) => gate.passSync(), gate);
  await gate.reached();
  const cache = closing(attach(handle));
  const values = await Promise.all([cache.get('a'), cache.get('a', () => 'ours')]);
  expect(values).toEqual(['ours', 'ours']);
  gate.open();
  await parked;
});
