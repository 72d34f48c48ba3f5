// The main thread owns the socket, and hands each request to the next request thread.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { Worker } from 'node:worker_threads';
import { Registry } from 'prom-client';
import { exportToPrometheus } from 'threadcache/metrics';
import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
import { products } from './products.js';

/** Raise it when a product's fields change, so that no old snapshot is loaded. */
const version = '1';

/** It starts warm from the file `snapshot`, and saves the cache there as it closes. */
export async function startServer({ snapshot, port = 0, threads = 3 }) {
  const { entries: restored } = await loadSnapshot(products, snapshot, { version });
  const registry = new Registry();
  exportToPrometheus(products, { name: 'products', registry });

  const workers = new Set();
  const pending = new Map();
  let nextTicket = 0;

  function dispatch(request, response) {
    const ticket = nextTicket++;
    const worker = [...workers][ticket % workers.size];
    pending.set(ticket, { worker, request, response });
    worker.postMessage({ ticket, method: request.method, path: request.url.split('?')[0] });
  }

  function startWorker() {
    const worker = new Worker(new URL('./handler.js', import.meta.url));
    workers.add(worker);
    worker.on('message', ({ ticket, status, json }) => {
      pending
        .get(ticket)
        .response.writeHead(status, { 'content-type': 'application/json' })
        .end(json);
      pending.delete(ticket);
    });
    worker.on('error', console.error);
    // The cache needs nothing when a thread dies. Only its requests need another thread.
    worker.on('exit', () => {
      workers.delete(worker);
      if (!server.listening) return;
      startWorker();
      for (const [ticket, job] of pending) {
        if (job.worker !== worker) continue;
        pending.delete(ticket);
        dispatch(job.request, job.response);
      }
    });
  }

  const server = createServer(async (request, response) => {
    if (request.url !== '/metrics') return dispatch(request, response);
    const text = await registry.metrics();
    response.writeHead(200, { 'content-type': registry.contentType }).end(text);
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  for (let i = 0; i < threads; i++) startWorker();

  return {
    url: `http://127.0.0.1:${server.address().port}`,
    workers,
    restored,
    async close() {
      server.close();
      server.closeAllConnections();
      await Promise.all([...workers].map((worker) => worker.terminate()));
      await saveSnapshot(products, snapshot, { version });
    },
  };
}
