/** The loading workload with its loader on a pool, whose queue is short and whose threads exit too. */
import { writeSync } from 'node:fs';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { internalsOf } from '../../../dist/cache/internals.js';
import { until } from '../../support/thread-scope.js';
import * as loading from './loading.js';

export { BOOKS } from './loading.js';
/** Long enough for the pool to start, and for its queue to fill and drain. */
export const LONGEST_LIFE_MS = 100;

const PLAN = 'the plan of a pooled round';
const LOADS_PER_EXIT = 200;
const ABORTED_KEYS = 32;

export function build(plan, fail) {
  setEnvironmentData(PLAN, plan);
  return withPool(loading.builderFor(plan, fail), plan).build(loading.loaderFor(plan));
}

/** For `pool-module.js`. */
export function buildOnPoolThread() {
  const plan = getEnvironmentData(PLAN);
  const fail = (error) => {
    writeSync(2, `FAILED: ${error?.stack}\n`);
    process.kill(process.pid, 'SIGKILL');
  };
  withPool(loading.builderFor(plan, fail), plan).build(loading.loaderFor(plan, exitSometimes));
}

export function join(thread) {
  const { cache, operations } = loading.join(thread, thread.random(4) === 0);

  function getAndAbort() {
    const controller = new AbortController();
    const { signal } = controller;
    const excuse = (error) => {
      if (error !== signal.reason && !loading.isExpected(error)) throw error;
    };
    thread.follow(cache.get(thread.random(ABORTED_KEYS), { signal }).catch(excuse));
    if (thread.random(2)) controller.abort();
    else setImmediate(() => controller.abort());
  }

  return { cache, operations: [...operations, [getAndAbort, 6]] };
}

/** No death or abort may have kept a place in the queue. */
export async function check(cache, plan) {
  const { queueLimit } = internalsOf(cache).sharedLoads;
  await until(() => (cache.cleanUp(), queueLimit.size() === 0));
  return loading.check(cache, plan);
}

function withPool(builder, { name, seed }) {
  const url = new URL('pool-module.js', import.meta.url);
  return builder.shared(name).loaderPool(url, { threads: 2, maxQueue: [1, 4, 64][seed % 3] });
}

function exitSometimes() {
  if (Math.random() < 1 / LOADS_PER_EXIT) process.exit();
}
