// Stands in for a server's thread: asks the cache for files, and checks every answer.

import { parentPort, workerData } from 'node:worker_threads';
import { brotliDecompressSync } from 'node:zlib';
import { caches } from './caches.js';
import { digestOf } from './files.js';

const { cacheName, requests, served, deadline } = workerData;
const cache = caches[cacheName];

for (const { path, bytes, digest } of requests) {
  if (Date.now() > deadline) break;

  const compressed = await cache.get({ path, bytes });

  if (digestOf(brotliDecompressSync(compressed)) !== digest) {
    throw new Error(`The answer for ${path} does not match the file as it was first read.`);
  }
  Atomics.add(served, 0, 1);
}

parentPort.postMessage({ compressions: cache.stats().loadCount, bytes: cache.memoryUsage().used });
