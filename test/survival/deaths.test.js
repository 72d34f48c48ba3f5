import { attach, CacheBuilder } from 'threadcache';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { BEACON_WORDS, Beacons } from '../../dist/threads/beacons.js';
import { audit } from '../support/audit.js';
import { buildPooled, closing, Gate, outcomeOf, startThread, until } from '../support/threads.js';

const oneSegment = CacheBuilder.newBuilder().concurrencyLevel(1);

/** What a thread does once it has passed its gate. `terminate()` comes from outside. */
const ENDINGS = {
  'terminate() while busy': 'for (;;);',
  'terminate() while blocked': 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);',
  'process.exit()': 'process.exit(1);',
  'running out of memory': 'for (let list; ; ) globalThis.kept = list = [list, {}, {}];',
  'an uncaught error':
    'setImmediate(() => { throw new Error("uncaught"); }); return new Promise(() => {});',
};
const HOWS = Object.keys(ENDINGS);
/** An error cannot be uncaught under a lock: on its way out it gives the lock up. */
const HOWS_UNDER_LOCK = HOWS.filter((how) => how !== 'an uncaught error');

/** Starts a thread that runs `fn(scope, handle, stop)`. It waits in `stop`, and dies there on `kill`. */
async function startVictim(how, handle, fn) {
  const thread = startThread({ resourceLimits: { maxOldGenerationSizeMb: 24 } });
  const gate = new Gate();
  const run = (scope, handle, gate, source, ending) =>
    (0, eval)(`(${source})`)(scope, handle, () => (gate.passSync(), new Function(ending)()));
  await Promise.race([thread.run(run, handle, gate, String(fn), ENDINGS[how]), gate.reached()]);
  return () => {
    gate.open();
    return how.startsWith('terminate') ? thread.terminate() : undefined;
  };
}

/** Stops with the segment locked, and a replacement made but not committed. */
function stopInPut({ attach }, handle, stop) {
  const cache = attach(handle);
  cache.put('key', 'acknowledged');
  cache[Symbol.for('threadcache.core')]().store.segments[0].arena.journal.commit = stop;
  cache.put('key', 'unfinished');
}

function stopInLoad({ attach }, handle, stop) {
  return attach(handle).get('key', stop);
}

/** Resolves once a thread is blocked in `getSync`. */
function someoneIsBlocked(cache) {
  return until(() => internalsOf(cache).threads.waits.size() > 0);
}

function nothingIsLeft(cache) {
  return until(() => (cache.cleanUp(), audit(cache).claims === 0));
}

describe('a thread that dies holding a lock', () => {
  test.each(HOWS_UNDER_LOCK)('loses only its unfinished write: %s', async (how) => {
    const cache = closing(oneSegment.build());
    const kill = await startVictim(how, cache.handle(), stopInPut);
    expect(internalsOf(cache).store.segments[0].arena.lock.isHeld()).toBe(true);
    void kill();
    // This thread blocks, so it cannot learn of the death from an event.
    expect(cache.getIfPresent('key')).toBe('acknowledged');
    expect([cache.size(), audit(cache).entries]).toEqual([1, 1]);
  });

  test('never delays hits on other keys', async () => {
    const cache = closing(oneSegment.build());
    cache.put('other', 1);
    await startVictim('terminate() while busy', cache.handle(), stopInPut);
    expect(cache.getIfPresent('other')).toBe(1);
    expect(internalsOf(cache).store.segments[0].arena.lock.isHeld()).toBe(true);
  });
});

describe('a thread that dies while loading', () => {
  test.each(HOWS)('is taken over by a waiter: %s', async (how) => {
    const cache = closing(oneSegment.build());
    const kill = await startVictim(how, cache.handle(), stopInLoad);
    let loads = 0;
    const waiters = [1, 2].map(() => cache.get('key', () => `load ${++loads}`));
    expect(loads).toBe(0);
    await kill();
    expect(await Promise.all(waiters)).toEqual(['load 1', 'load 1']);
    await nothingIsLeft(cache);
  });

  test('is taken over by a blocked getSync', async () => {
    const cache = closing(oneSegment.build());
    const kill = await startVictim('terminate() while busy', cache.handle(), stopInLoad);
    const waiter = startThread().run(
      ({ attach }, handle) => attach(handle).getSync('key', () => 'taken over'),
      cache.handle(),
    );
    await someoneIsBlocked(cache);
    await kill();
    expect(await waiter).toBe('taken over');
  });

  test('fails its waiters with LOADER_DIED if the takeover dies too', async () => {
    const cache = closing(oneSegment.build());
    const kill = await startVictim('terminate() while busy', cache.handle(), stopInLoad);
    const [heir, inLoader] = [startThread(), new Gate()];
    void heir.run(
      ({ attach }, handle, gate) => attach(handle).getSync('key', () => gate.passSync()),
      cache.handle(),
      inLoader,
    );
    await someoneIsBlocked(cache);
    const waiter = outcomeOf(cache.get('key', () => 'a third load'));
    void kill();
    // Blocked, so that the other waiter is the one to take over.
    inLoader.reachedSync();
    await heir.terminate();
    expect(await waiter).toEqual({ error: 'LOADER_DIED' });
    expect(await cache.get('key', () => 'a new load')).toBe('a new load');
    await nothingIsLeft(cache);
  });
});

test('a thread that dies while waiting leaves nothing behind', async () => {
  const cache = closing(oneSegment.build());
  const [waiter, loading] = [startThread(), new Gate()];
  const value = cache.get('key', () => loading.pass().then(() => 'loaded'));
  void waiter.run(({ attach }, handle) => attach(handle).getSync('key', () => 0), cache.handle());
  await someoneIsBlocked(cache);
  await waiter.terminate();
  loading.open();
  expect(await value).toBe('loaded');
  await nothingIsLeft(cache);
  cache.invalidateAll();
  expect(audit(cache).heapBytes).toBe(0);
  expect(internalsOf(cache).threads.waits.size()).toBe(0);
});

describe('when the creator dies', () => {
  async function startCreator(loading) {
    const creator = startThread();
    const handle = await creator.run(({ CacheBuilder }, gate) => {
      const builder = CacheBuilder.newBuilder().recordStats();
      const cache = builder.build(() => gate.passSync());
      cache.put('kept', 1);
      cache.getIfPresent('kept');
      return cache.handle();
    }, loading);
    return { creator, handle, cache: closing(attach(handle)) };
  }

  test('its entries and statistics stay, and a miss is NO_LOADER', async () => {
    const { creator, cache } = await startCreator(new Gate());
    await creator.terminate();
    expect(cache.stats().hitCount).toBe(1);
    expect(await cache.get('kept')).toBe(1);
    expect(await outcomeOf(cache.get('missing'))).toEqual({ error: 'NO_LOADER' });
    expect(await outcomeOf(() => cache.getSync('missing'))).toEqual({ error: 'NO_LOADER' });
  });

  test('a load that it was running fails with NO_LOADER', async () => {
    const loading = new Gate();
    const { creator, cache } = await startCreator(loading);
    const waiter = outcomeOf(cache.get('key'));
    await loading.reached();
    await creator.terminate();
    expect(await waiter).toEqual({ error: 'NO_LOADER' });
    await nothingIsLeft(cache);
  });

  test('a thread with a listener hears the removals that it left undelivered', async () => {
    const [creator, blocked] = [startThread(), new Gate()];
    const handle = await creator.run(({ CacheBuilder }) =>
      CacheBuilder.newBuilder()
        .removalListener(() => {})
        .build()
        .handle(),
    );
    void creator.run((_, gate) => gate.passSync(), blocked);
    await blocked.reached();
    const heard = [];
    const heir = closing(attach(handle, { removalListener: ({ value }) => heard.push(value) }));
    closing(attach(handle)).asMap().set('key', 'first').set('key', 'second');
    await creator.terminate();
    await until(() => (heir.cleanUp(), heard.length > 0));
    expect(heard).toEqual(['first']);
  });

  test('a thread with a loader takes its place, for running, queued and later loads', async () => {
    const loading = new Gate();
    const { creator, handle, cache } = await startCreator(loading);
    await startThread().run(({ attach, state }, handle) => {
      state.cache = attach(handle, { loader: (key) => `${key} by the successor` });
    }, handle);
    const running = cache.get('running');
    await loading.reached();
    const queued = cache.get('queued');
    await creator.terminate();
    expect(await running).toBe('running by the successor');
    expect(await queued).toBe('queued by the successor');
    expect(cache.getSync('later')).toBe('later by the successor');
  });
});

describe('in the loader pool', () => {
  /** Its loader exits its thread the first `deaths` times. */
  const exiting = ({ CacheBuilder, name, url }, calls, deaths) =>
    CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build((key) => (calls.arrive() <= deaths ? process.exit(1) : `loaded ${key}`));

  test('a load whose thread dies is run again', async () => {
    const calls = new Gate();
    expect(await buildPooled(exiting, calls, 1).get('key')).toBe('loaded key');
    expect(calls.arrivals).toBe(2);
  });

  test('a load that kills two threads is LOADER_DIED, and the pool goes on', async () => {
    const cache = buildPooled(exiting, new Gate(), 2);
    expect(await outcomeOf(cache.get('key'))).toEqual({ error: 'LOADER_DIED' });
    expect(await cache.get('other')).toBe('loaded other');
  });

  test('another thread starts the pool again when its host dies', async () => {
    const loading = new Gate();
    const cache = buildPooled(
      ({ CacheBuilder, name, url }, gate) =>
        CacheBuilder.newBuilder()
          .shared(name)
          .loaderPool(url, { threads: 1 })
          .build(() => (gate.arrivals === 0 ? gate.passSync() : 'loaded by the second pool')),
      loading,
    );
    // This thread starts the pool, since the creator is blocked.
    const host = startThread();
    void host.run(({ attach }, handle) => attach(handle).getSync('key'), cache.handle());
    loading.reachedSync();
    const { sharedLoads, token } = internalsOf(cache);
    expect(sharedLoads.seats.host).not.toBe(token);
    const value = cache.get('key');
    await host.terminate();
    expect(await value).toBe('loaded by the second pool');
  });
});

describe('a thread that is only slow is never taken for dead', () => {
  const STALLS = {
    busy: 'while (Atomics.load(words, 0) === 0);',
    blocked: 'Atomics.wait(words, 0, 0);',
    'paused in the debugger': `
      const session = new (process.getBuiltinModule('node:inspector').Session)();
      session.connect();
      session.on('Debugger.paused', () => Atomics.wait(words, 0, 0));
      session.post('Debugger.enable');
      debugger;
      session.disconnect();`,
  };

  test.each(Object.keys(STALLS))('%s, under a lock', async (how) => {
    const cache = closing(oneSegment.build());
    const gate = new Gate();
    const slowPut = startThread().run(
      ({ attach }, handle, gate, stall) => {
        const cache = attach(handle);
        const { store } = cache[Symbol.for('threadcache.core')]();
        store.segments[0].arena.transact(() => {
          gate.gateWords[1] = store.threads.token;
          new Function('words', stall)(gate.gateWords);
        });
        cache.put('key', 'slow');
      },
      cache.handle(),
      gate,
      STALLS[how],
    );
    await gate.reached();
    const token = gate.arrivals;
    const { threads } = internalsOf(cache);

    // Time races ahead, so that the probes use up every waiter of the thread's beacon.
    const realNow = performance.now;
    let nowMs = performance.now();
    performance.now = () => (nowMs = nowMs * 1.1 + 1000);
    const verdicts = Array.from({ length: 2000 }, () => threads.isDead(token));
    performance.now = realNow;

    expect(verdicts).not.toContain(true);
    gate.open();
    await slowPut;
    expect(cache.getIfPresent('key')).toBe('slow');
  });
});

test('a thread that loads for ever without yielding keeps a bounded number of waiters', async () => {
  const buffer = new SharedArrayBuffer(4 * BEACON_WORDS);
  const beacons = new Beacons(new Int32Array(buffer), new Float64Array(buffer));
  const waitAsync = vi.spyOn(Atomics, 'waitAsync');
  onTestFinished(() => waitAsync.mockRestore());
  beacons.light(0);
  for (let probes = 0; probes < 25_000; probes++) {
    // The time of the next probe, since the beacons' clock cannot be faked.
    new Float64Array(buffer)[1] = 0;
    if (beacons.isOut(0)) expect.unreachable();
    beacons.rearm(0);
  }
  const made = waitAsync.mock.calls.length;
  expect(made).toBeLessThan(20_000);
  // Once its event loop turns, it replaces them again.
  await until(() => waitAsync.mock.calls.length > made);
});

test('the slots of ended threads are reused', async () => {
  const cache = closing(oneSegment.build());
  const slots = [];
  for (let i = 0; i < 3; i++) {
    const thread = startThread();
    const token = await thread.run(
      ({ attach }, handle) => attach(handle)[Symbol.for('threadcache.core')]().store.threads.token,
      cache.handle(),
    );
    slots.push(token % 1024);
    await thread.terminate();
  }
  expect(Math.max(...slots)).toBe(slots[0]);
});
