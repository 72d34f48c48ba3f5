// Asks for its share of the keys all at once, when told to, and counts its calls of the source.

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { CacheBuilder } from 'threadcache';

const QUERY_MS = 5;

const { firstId, count } = workerData as { firstId: number; count: number };
const port = parentPort as MessagePort;
let sourceCalls = 0;

async function query(ids: number[]): Promise<[number, string][]> {
  sourceCalls++;
  await sleep(QUERY_MS);
  return ids.map((id) => [id, `user ${id}`]);
}

const users = CacheBuilder.newBuilder()
  .shared('batched')
  .batchLoads()
  .build<number, string>({ load: async (id) => (await query([id]))[0][1], loadAll: query });

port.postMessage('ready');
await once(port, 'message');
const ids = Array.from({ length: count }, (_, index) => firstId + index);
const names = await Promise.all(ids.map((id) => users.get(id)));
if (names.some((name, index) => name !== `user ${ids[index]}`)) throw new Error('A wrong value');
port.postMessage('done');
// Until every thread is done, this one may still run a batch.
await once(port, 'message');
port.postMessage(sourceCalls);
