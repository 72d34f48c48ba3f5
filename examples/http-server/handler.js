// A request thread: all the work of a request happens here.

import { parentPort, threadId } from 'node:worker_threads';
import { invalidateTags } from 'threadcache';
import { products } from './products.js';

async function handle(method, path) {
  const brand = /^\/brands\/(\w+)$/.exec(path)?.[1];
  if (brand !== undefined && method === 'DELETE') {
    invalidateTags(products, [`brand:${brand}`]);
    return { status: 200, body: { invalidated: brand, threadId } };
  }
  const id = /^\/products\/([\w-]+)$/.exec(path)?.[1];
  if (id === undefined) return { status: 404, body: { error: 'Try /products/1 or /metrics.' } };
  if (method === 'GET') return { status: 200, body: { product: await products.get(id), threadId } };
  if (method !== 'DELETE') return { status: 405, body: { error: 'Use GET or DELETE.' } };
  products.invalidate(id);
  return { status: 200, body: { invalidated: id, threadId } };
}

parentPort.on('message', async ({ ticket, method, path }) => {
  const { status, body } = await handle(method, path).catch((error) => ({
    status: 502,
    body: { error: error.message },
  }));
  parentPort.postMessage({ ticket, status, json: JSON.stringify(body) });
});
