import { parentPort } from 'node:worker_threads';
import { where } from './memoized.js';

parentPort.postMessage(await Promise.all(Array.from({ length: 50 }, (_, i) => where('all', i))));
