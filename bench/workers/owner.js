// Sharing without shared memory: one thread owns a Map, and the others ask it by message.

import { parentPort, workerData as keyCount } from 'node:worker_threads';
import { makeKeys, makeObject } from '../lib/workload.js';

const objects = new Map(makeKeys(keyCount).map((key, index) => [key, makeObject(index)]));
parentPort.on('message', (key) => parentPort.postMessage(objects.get(key)));
parentPort.postMessage('ready');
