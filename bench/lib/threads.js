// Worker threads for the sections that need them. A thread runs one export of a module, which sets
// things up and returns the function that answers requests.

import { once } from 'node:events';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';

/** Resolves, once the thread is ready, to `ask(request)`. Ask it one thing at a time. */
export async function startThread(moduleUrl, name, ...args) {
  const worker = new Worker(new URL(import.meta.url), {
    workerData: { benchThread: { moduleUrl, name, args } },
  });
  await once(worker, 'message');
  return async (request) => {
    worker.postMessage(request);
    const [answer] = await once(worker, 'message');
    return answer;
  };
}

// Not awaited at the top level: the module that it imports is waiting for this one.
async function serve({ moduleUrl, name, args }) {
  const module = await import(moduleUrl);
  const answer = await module[name](...args);
  parentPort.on('message', async (request) => parentPort.postMessage(await answer(request)));
  parentPort.postMessage('ready');
}

if (!isMainThread && workerData?.benchThread) void serve(workerData.benchThread);
