/** One thread of the stress run: random operations, each one checked, until it is ended. */
import { parentPort, workerData } from 'node:worker_threads';
import { countRepairs, Phase } from './books.js';
import { seededRandom } from './values.js';
import { WORKLOADS } from './workloads/index.js';

/** Few, so that a short life reaches the work that waits for the event loop. */
const MOST_OPERATIONS_PER_TURN = 8;

const { handle, plan, seat, seed } = workerData;
const { books } = plan;
const random = seededRandom(seed);
const pending = new Set();

const thread = {
  handle,
  plan,
  seat,
  random,
  fail: (error) => parentPort.postMessage({ error }),
  /** The promise must be fulfilled before the round can end. */
  follow(promise) {
    const followed = promise.then(() => pending.delete(followed));
    pending.add(followed);
  },
};

const { cache, operations } = WORKLOADS[plan.workload].join(thread);
const choices = operations.flatMap(([operation, share]) => Array(share).fill(operation));
countRepairs(cache, books);

async function work() {
  parentPort.postMessage('ready');
  parentPort.ref();
  for (let phase; (phase = Atomics.load(books.phase, 0)) !== Phase.FINISH;) {
    if (phase === Phase.REST) {
      await Atomics.waitAsync(books.phase, 0, phase).value;
      continue;
    }
    Atomics.store(books.isInOperation, seat, 1);
    for (let left = 1 + random(MOST_OPERATIONS_PER_TURN); left > 0; left--) {
      choices[random(choices.length)]();
      Atomics.add(books.operations, seat, 1);
    }
    Atomics.store(books.isInOperation, seat, 0);
    await new Promise(setImmediate);
  }
  await Promise.all(pending);
  parentPort.postMessage({ code: seat === 0 && globalThis.compiledCode() });
}

void work();
