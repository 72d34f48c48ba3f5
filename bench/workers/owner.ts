// Sharing without shared memory: one thread owns a Map, and the others ask it by message.

import { parentPort, workerData } from 'node:worker_threads';
import { makeKeys, makeObject } from '../lib/workload.js';

const keyCount = workerData as number;
const objects = new Map(makeKeys(keyCount).map((key, index) => [key, makeObject(index)]));
parentPort?.on('message', (key: string) => parentPort?.postMessage(objects.get(key)));
parentPort?.postMessage('ready');
