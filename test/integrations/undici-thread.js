import { parentPort, workerData } from 'node:worker_threads';
import { attach } from 'threadcache';
import { undiciStore } from 'threadcache/undici';
import { Agent, interceptors, request } from 'undici';

const store = undiciStore(attach(workerData.handle));
const dispatcher = new Agent().compose(interceptors.cache({ store }));
const { body } = await request(workerData.url, { dispatcher });
parentPort.postMessage(await body.text());
