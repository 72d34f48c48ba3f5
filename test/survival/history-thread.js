/** Records one thread's history for races.test.js, in the role that each message names. */
import { parentPort, workerData } from 'node:worker_threads';
import { seededRandom } from '../stress/values.js';
import { recorder } from './linearizability.js';

const { url, arch } = workerData;
if (arch) Object.defineProperty(process, 'arch', { value: arch });
const { attach } = await import(url);
const { internalsOf } = await import(new URL('cache/internals.js', url));

const CLOCK = 0;
const TURN = 1;
const ARRIVALS = 2;
const Turn = { READER: 0, WRITER: 1, OVER: 2 };
const KEYS = 3;
const STEADY_KEYS = 16;

function handOver(words, turn) {
  Atomics.store(words, TURN, turn);
  Atomics.notify(words, TURN);
  if (turn !== Turn.OVER) Atomics.wait(words, TURN, turn);
}

const ROLES = {
  /** Races freely. It starts each batch with the others, so that even two cores overlap them. */
  racer({ perform, random, words, seed, threads }) {
    const seen = [];
    for (let i = 0; i < 4000; i++) {
      if (i % 200 === 0) {
        const everyone = threads * (1 + i / 200);
        if (Atomics.add(words, ARRIVALS, 1) + 1 === everyone) Atomics.notify(words, ARRIVALS);
        for (let n; (n = Atomics.load(words, ARRIVALS)) < everyone;)
          Atomics.wait(words, ARRIVALS, n);
      }
      const key = random(KEYS);
      const value = `${seed}.${i};`.repeat(1 + random(2) * random(30));
      const choice = random(12);
      if (choice < 5) seen[key] = perform('get', key);
      else if (choice < 7) perform('put', key, value);
      else if (choice < 8) perform('replace', key, seen[key] ?? '', value);
      else if (choice < 9) perform('putIfAbsent', key, value);
      else perform(['has', 'invalidate', 'remove'][choice - 9], key);
    }
  },

  /** Stops at random steps inside its reads, and lets the writer take a whole turn. */
  reader({ cache, perform, random, words, broken }) {
    const { rows, arena } = internalsOf(cache).store.segments[0];
    if (broken === 'hits') rows.validate = () => true;
    if (broken === 'misses') arena.lock.isUnchangedSince = () => true;
    for (let key = 0; key < STEADY_KEYS; key++) perform('put', `steady ${key}`, 'always there');
    const isLocked = () => arena.lock.isHeld();
    const step = () => random(4) === 0 && !isLocked() && handOver(words, Turn.WRITER);
    globalThis.afterStore = globalThis.onCall = step;
    for (let i = 0; i < 100; i++) {
      perform('get', i % 4 === 0 ? random(KEYS) : `steady ${random(STEADY_KEYS)}`);
    }
    globalThis.afterStore = globalThis.onCall = undefined;
    handOver(words, Turn.OVER);
  },

  /** Rewrites a few keys, and moves others between the rows and chains that the reader walks. */
  writer({ cache, perform, random, words }) {
    let passing = [];
    Atomics.wait(words, TURN, Turn.READER);
    for (let turn = 0; Atomics.load(words, TURN) !== Turn.OVER; turn++) {
      perform('put', random(KEYS), `${turn};`.padEnd(random(2) ? 24 : 40, `${turn};`));
      cache.invalidateAll(passing);
      passing = Array.from({ length: 16 }, () => `passing ${random(1e6)}`);
      for (const key of passing) cache.put(key, 0);
      handOver(words, Turn.READER);
    }
  },
};

const { compareExchange } = Atomics;
let validationsByExchange = 0;
Atomics.compareExchange = (words, index, expected, value) => {
  if (expected === value) validationsByExchange++;
  return compareExchange(words, index, expected, value);
};

parentPort.on('message', async ({ role, handle, words, seed, ...more }) => {
  const cache = attach(handle);
  const { history, perform } = recorder(cache, words.subarray(CLOCK));
  validationsByExchange = 0;
  ROLES[role]({ cache, perform, random: seededRandom(seed), words, seed, ...more });
  await cache.close();
  parentPort.postMessage({ history, validationsByExchange });
});
