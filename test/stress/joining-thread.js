import { parentPort, workerData } from 'node:worker_threads';
import { attach } from 'threadcache';

try {
  const joined = attach(workerData.handle).asMap();
  parentPort.postMessage(joined.merge('threads', 1, (a, b) => a + b));
} catch (error) {
  parentPort.postMessage(error.code);
}
setInterval(() => {}, 2 ** 30);
