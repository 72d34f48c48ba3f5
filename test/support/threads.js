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

const idleThreads = [];

function createThread(workerOptions) {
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
  worker.unref();
  return {
    threadId: worker.threadId,
    /** Never settles if the thread is ended first. */
    run: (fn, ...args) =>
      new Promise((resolve, reject) => {
        calls.set(++lastId, { resolve, reject });
        worker.postMessage({ id: lastId, source: String(fn), args });
      }),
    terminate: () => worker.terminate(),
    isIdle: () => calls.size === 0 && worker.threadId !== -1,
  };
}

/** A new worker thread that ends with the test. Calls of `run` may overlap. */
export function startThread(workerOptions) {
  const thread = createThread(workerOptions);
  onTestFinished(() => thread.terminate());
  return thread;
}

/** A worker that an earlier test may have used. That is quicker, but it knows no newer names. */
export function borrowThread() {
  const thread = idleThreads.pop() ?? createThread();
  onTestFinished(async () => {
    if (!thread.isIdle()) return thread.terminate();
    await thread.run(clearState);
    idleThreads.push(thread);
  });
  return thread;
}

async function clearState({ state }) {
  for (const [name, value] of Object.entries(state)) {
    await value?.close?.();
    delete state[name];
  }
}

/** The test's own thread, with the same `run`. */
export function thisThread() {
  const scope = createScope();
  onTestFinished(() => clearState(scope));
  return { threadId: scope.threadId, run: async (fn, ...args) => fn(scope, ...args) };
}

/** For `describe.each`: where a second caller runs. */
export const PLACES = [
  ['one thread', thisThread],
  ['two threads', borrowThread],
];

/**
 * Attaches `thread` to the cache, as its `state.cache`, with the `state.options` that `prepare`
 * sets. The result is the thread, with `call(method, ...args)` for that object.
 */
export async function attachOn(thread, cache, prepare, ...args) {
  if (prepare) await thread.run(prepare, ...args);
  await thread.run(({ attach, state }, handle) => {
    state.cache = attach(handle, state.options);
  }, cache.handle());
  const call = ({ state }, method, args) => state.cache[method](...args);
  return { ...thread, call: (method, ...args) => thread.run(call, method, args) };
}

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
