/** The races and the waits of finding a name. */
import { expect, test } from 'vitest';
import { Gate, startThread, uniqueName, until } from '../support/threads.js';
import { range } from './fixtures.js';
import { project, runMain } from './script.js';

const THREADS = 4;

/** In each round all build one name at once, and count themselves in it. */
async function race({ CacheBuilder }, nameOf, barrier, threads, rounds) {
  const counts = [];
  const meet = () => barrier.reachedSync(Math.ceil(barrier.arrive() / threads) * threads);
  for (let round = 0; round < rounds; round++) {
    meet();
    const cache = CacheBuilder.newBuilder().shared(nameOf[round]).build();
    cache.asMap().merge('threads', 1, (a, b) => a + b);
    meet();
    counts.push(cache.getIfPresent('threads'));
    await cache.close();
    await new Promise(setImmediate);
  }
  return counts;
}

test.each([
  ['a new name', 1000, uniqueName],
  ['a name that they have just closed', 200, () => 'again'],
])(
  'threads that build %s at once get one cache, %i times',
  async (_, rounds, nextName) => {
    const [names, barrier] = [range(rounds).map(() => nextName()), new Gate()];
    const racers = range(THREADS).map(() =>
      startThread().run(race, names, barrier, THREADS, rounds),
    );
    const counts = (await Promise.all(racers)).flat();
    expect(counts).toEqual(Array(THREADS * rounds).fill(THREADS));
  },
  300_000,
);

test('a worker that a blocked main thread does not answer makes its own cache, and warns', async () => {
  const folder = project({
    'main.mjs': `
      import { isMainThread, Worker, workerData } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const steps = workerData ?? new Int32Array(new SharedArrayBuffer(4));
      if (isMainThread) new Worker('./main.mjs', { workerData: steps });
      else Atomics.wait(steps, 0, 0);
      const cache = CacheBuilder.newBuilder().shared('name').build();
      console.log(cache.asMap().merge('builds', 1, (a, b) => a + b));
      Atomics.add(steps, 0, 1);
      Atomics.notify(steps, 0);
      if (isMainThread) Atomics.wait(steps, 0, 1);`,
  });
  const { stdout, stderr } = await runMain(folder);
  expect(stdout).toBe('1\n1');
  expect(stderr).toMatch(/'name'.*did not answer in 4 s/);
});

test('a pause of the whole process does not count as no answer', async () => {
  const folder = project({
    'main.mjs': `
      import { execSync } from 'node:child_process';
      import { isMainThread, Worker, workerData } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const steps = workerData ?? new Int32Array(new SharedArrayBuffer(4));
      const step = () => (Atomics.add(steps, 0, 1), Atomics.notify(steps, 0));
      if (isMainThread) new Worker('./main.mjs', { workerData: steps });
      else Atomics.wait(steps, 0, 0), step();
      const cache = CacheBuilder.newBuilder().shared('name').build();
      console.log(cache.asMap().merge('builds', 1, (a, b) => a + b));
      if (isMainThread) {
        step();
        Atomics.wait(steps, 0, 1);
        execSync('sleep 0.2; kill -STOP ' + process.pid + '; sleep 4.5; kill -CONT ' + process.pid + '; sleep 0.5');
      }`,
  });
  expect(await runMain(folder)).toEqual({ stdout: '1\n2', stderr: '' });
});

test("a parked creator's timers, loads and notices go to a thread that is running", async () => {
  const [name, gate] = [uniqueName(), new Gate()];
  const build = ({ CacheBuilder, state }, name, who) => {
    state.heard = [];
    state.cache = CacheBuilder.newBuilder()
      .shared(name)
      .refreshAfterWrite('20ms', { eager: true })
      .removalListener(({ key, cause }) => cause === 'EXPLICIT' && state.heard.push(key))
      .build(() => who);
    return state.cache.handle();
  };
  const [creator, running, bare] = [startThread(), startThread(), startThread()];
  const handle = await creator.run(build, name, 'creator');
  await running.run(build, name, 'running');
  void creator.run((_, gate) => gate.passSync(), gate);
  await gate.reached();
  const seen = await bare.run(async ({ attach, until }, handle) => {
    const cache = attach(handle);
    cache.put('refreshed', 'put');
    const loaded = await cache.get('loaded');
    await until(() => cache.asMap().get('refreshed') !== 'put');
    cache.invalidate('loaded');
    return [loaded, cache.getIfPresent('refreshed')];
  }, handle);
  expect(seen).toEqual(['running', 'running']);
  await until(() => running.run(({ state }) => state.heard.includes('loaded')));
});

test.each([
  ['replaced', true],
  ['closed by a worker, under threadcache/register', false],
])('caches that are %s are freed with no call of gc()', async (_, isOnMain) => {
  const folder = project({
    'main.mjs': `
      import 'threadcache/register';
      import { once } from 'node:events';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { isMainThread, Worker } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const value = new Uint8Array(2 ** 20).fill(1);
      for (let round = 0; round < 16 && isMainThread === ${isOnMain}; round++) {
        const builder = CacheBuilder.newBuilder().shared('name', { replace: true });
        const cache = builder.maximumSize(1000 + round).build();
        for (let key = 0; key < 64; key++) cache.put(key, value);
        await sleep(5);
        if (!isMainThread) await cache.close();
      }
      if (isMainThread && !${isOnMain}) await once(new Worker('./main.mjs'), 'exit');
      if (isMainThread) console.log(process.memoryUsage.rss() / 2 ** 20);`,
  });
  expect(Number((await runMain(folder)).stdout)).toBeLessThan(800);
});
