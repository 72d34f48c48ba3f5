import { describe, expect, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  CLIENT_VERSIONS,
  countingLoader,
  eventually,
  openRedis,
  ownCluster,
  proxyFor,
  range,
  succeeds,
} from './helpers.js';
import { startNodes } from './nodes.js';

const HALVES = [
  [0, 8191],
  [8192, 16383],
];
const putAll = (cache, value) => Promise.all(range(30).map((key) => cache.put(key, value)));
const valuesIn = async (cache) =>
  new Set(await Promise.all(range(30).map((key) => cache.getIfPresent(key))));

/** One cache behind the url, and one behind a cluster client of each version. */
async function openEach({ url }) {
  const clients = CLIENT_VERSIONS.map((version) => ownCluster(version, { rootNodes: [{ url }] }));
  const ways = [{ url }, ...(await Promise.all(clients))];
  return ways.map((way, i) => openRedis({ ...way, prefix: `p${i}` }));
}

describe.skipIf(!hasServer('redis-server'))('a cluster, behind a url or any client', () => {
  test('is followed when a replica takes over from a dead primary', async () => {
    const [a, b, replica] = await startNodes([...HALVES, []]);
    await replica.cli('CLUSTER', 'REPLICATE', b.id);
    await eventually(() => replica.cli('INFO', 'replication')).toContain('link_status:up');
    const caches = await openEach(b);
    for (const cache of caches) await putAll(cache, 'before');
    await b.stop();
    await replica.cli('CLUSTER', 'FAILOVER', 'TAKEOVER');
    for (const [i, cache] of caches.entries()) {
      await eventually(() => succeeds(putAll(cache, 'after'))).toBe(true);
      const other = openRedis({ url: a.url, prefix: `p${i}` });
      for (const value of [1, 2]) {
        await putAll(other, value);
        await eventually(() => valuesIn(cache)).toEqual(new Set([value]));
      }
    }
  });

  test('is emptied by invalidateAll after it has grown', async () => {
    const nodes = await startNodes([[0, 16383], []]);
    const [old, added] = nodes;
    const caches = await openEach(old);
    for (const cache of caches) await cache.put('k', 'old');
    for (const key of (await old.cli('KEYS', '*')).split('\n')) {
      const slot = await old.cli('CLUSTER', 'KEYSLOT', key);
      await added.cli('CLUSTER', 'SETSLOT', slot, 'IMPORTING', old.id);
      await old.cli('CLUSTER', 'SETSLOT', slot, 'MIGRATING', added.id);
      await old.cli('MIGRATE', '127.0.0.1', added.port, key, 0, 5000);
      for (const node of [added, old]) await node.cli('CLUSTER', 'SETSLOT', slot, 'NODE', added.id);
    }
    expect(await added.cli('DBSIZE')).toBe('4');
    for (const cache of caches) await cache.invalidateAll();
    expect(await added.cli('DBSIZE')).toBe('0');
  });

  test("is reached through a client's nodeAddressMap, with its password", async () => {
    const [node] = await startNodes([[0, 16383]]);
    await node.cli('CONFIG', 'SET', 'cluster-announce-ip', '127.0.0.1', 'requirepass', 'secret');
    for (const version of CLIENT_VERSIONS) {
      const proxy = await proxyFor(node);
      const address = { host: '127.0.0.1', port: Number(new URL(proxy.url).port) };
      const { client } = await ownCluster(version, {
        rootNodes: [{ url: node.url }],
        defaults: { password: 'secret' },
        nodeAddressMap: { [`127.0.0.1:${node.port}`]: address },
      });
      const cache = openRedis({ client, prefix: 'p' });
      await cache.put('k', version);
      expect(proxy.links(true)).toHaveLength(1);
      await cache.close();
      await eventually(() => proxy.links(true)).toEqual([]);
      expect([await client.get('absent'), cache.errors]).toEqual([null, []]);
    }
  });

  test('that is down leaves the cache serving, and is used again when it is up', async () => {
    const [node] = await startNodes([[0, 16383]]);
    const load = countingLoader();
    const cache = openRedis({ url: node.url, prefix: 'p' }, load);
    await cache.put('held', 1);
    await node.cli('CLUSTER', 'DELSLOTS', 0);
    await eventually(() => node.cli('CLUSTER', 'INFO')).toContain('cluster_state:fail');
    for (const round of range(20)) {
      await expect(cache.put(round, 1)).rejects.toThrow(/CLUSTERDOWN/);
      expect([await cache.get('held'), await cache.get('hot')]).toEqual([1, 'hot#1']);
    }
    await node.cli('CLUSTER', 'ADDSLOTS', 0);
    await eventually(() => succeeds(cache.put('later', 1))).toBe(true);
    expect([cache.local.getIfPresent('held'), await cache.get('hot')]).toEqual([1, 'hot#1']);
  });
});
