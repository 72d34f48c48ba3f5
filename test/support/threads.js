/**
 * Runs a test's functions on real threads.
 *
 *   const thread = startThread();
 *   await thread.run(({ attach }, handle, gate) => attach(handle).get('a', () => gate.pass()), ...);
 *
 * A function travels as text, so it can use only its parameters and globals. The first parameter is
 * the scope of thread-scope.js. The others are cloned, and may be gates.
 */
import { randomUUID } from 'node:crypto';
import { setEnvironmentData, Worker } from 'node:worker_threads';
import { onTestFinished } from 'vitest';
import { createScope } from './thread-scope.js';

export { Gate, outcomeOf, until } from './thread-scope.js';

/** A worker thread that ends with the test. Calls of `run` may overlap. */
export function startThread(workerOptions) {
  const worker = new Worker(new URL('./thread-worker.js', import.meta.url), workerOptions);
  const calls = new Map();
  let lastId = 0;
  worker.on('message', ({ id, value, error }) => {
    if (error) calls.get(id).reject(Object.assign(new Error(), error));
    else calls.get(id).resolve(value);
    calls.delete(id);
  });
  worker.on('error', (error) => {
    for (const call of calls.values()) call.reject(error);
  });
  onTestFinished(() => worker.terminate());
  return {
    threadId: worker.threadId,
    /** Never settles if the thread is ended first. */
    run: (fn, ...args) =>
      new Promise((resolve, reject) => {
        calls.set(++lastId, { resolve, reject });
        worker.postMessage({ id: lastId, source: String(fn), args });
      }),
    terminate: () => worker.terminate(),
  };
}

/** The test's own thread, with the same `run`. */
export function thisThread() {
  const scope = createScope();
  return { threadId: scope.threadId, run: async (fn, ...args) => fn(scope, ...args) };
}

/** For `describe.each`: where a second caller runs. */
export const PLACES = [
  ['one thread', thisThread],
  ['two threads', startThread],
];

/** A name for `shared` that no other test has. */
export function uniqueName() {
  return `test-${randomUUID()}`;
}

/** Closes the cache when the test ends, and returns it. */
export function closing(cache) {
  onTestFinished(() => cache.close());
  return cache;
}

/**
 * Runs `build` here, and as the top-level code of the module that each pool thread imports. Its
 * scope also has `name` for `shared`, `url` for `loaderPool`, and `isPoolThread`.
 */
export function buildPooled(build, ...args) {
  const name = uniqueName();
  const url = `${new URL('./thread-pool-module.js', import.meta.url)}?${name}`;
  setEnvironmentData(name, { source: String(build), args });
  return closing(build({ ...createScope(), name, url, isPoolThread: false }, ...args));
}
