import { parentPort, workerData } from 'node:worker_threads';
import { attach } from 'threadcache';
import { internalsOf } from '../../dist/cache/internals.js';

const { handle, holds, busyMs, diedAtMs } = workerData;
const cache = attach(handle);

function stallAndDie() {
  parentPort.postMessage('holding');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, busyMs);
  diedAtMs[0] = performance.now();
  process.exit();
}

if (holds === 'lock') internalsOf(cache).store.segments[0].arena.transact(stallAndDie);
else cache.getSync('key', stallAndDie);
