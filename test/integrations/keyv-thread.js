import { parentPort } from 'node:worker_threads';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';
import { CacheBuilder } from 'threadcache';
import { keyvStore } from 'threadcache/keyv';

const cache = CacheBuilder.newBuilder().shared('cache-manager').build();
const manager = createCache({ stores: [new Keyv({ store: keyvStore(cache) })] });

const seen = await manager.wrap('user', () => 'computed again');
await manager.mset([{ key: 'from the worker', value: Buffer.from('bytes'), ttl: 60_000 }]);
await manager.del('doomed');
parentPort.postMessage(seen);
