/** Runs the functions that threads.js sends. */
import { parentPort } from 'node:worker_threads';
import { callSource, createScope } from './thread-scope.js';

const scope = createScope();

parentPort.on('message', async ({ id, source, args }) => {
  try {
    parentPort.postMessage({ id, value: await callSource(source, scope, args) });
  } catch (error) {
    const { name, message, stack, code } = error;
    parentPort.postMessage({ id, error: { name, message, stack, code } });
  }
});
