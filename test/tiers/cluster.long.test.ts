import { createCluster } from 'redis';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { hasServer, startRedisCluster } from '../support/servers.js';
import {
  connectAdmin,
  countingLoader,
  eventually,
  expectOneLoadPerKey,
  gatedLoader,
  openRedis,
  range,
  unique,
} from './helpers.js';
import { behavesWithTags } from './tags.js';

describe.skipIf(!hasServer('redis-server'))('a cluster of three nodes', () => {
  let cluster, admins, prefix;
  beforeAll(async () => {
    cluster = await startRedisCluster();
    admins = await Promise.all(cluster.nodes.map(({ url }) => connectAdmin(url)));
  });
  afterAll(async () => {
    admins.forEach((admin) => admin.close());
    await cluster.stop();
  });
  beforeEach(() => void (prefix = unique()));
  const keysByNode = (start = prefix) => Promise.all(admins.map((admin) => admin.keysOf(start)));

  async function ownClient() {
    const client = createCluster({ rootNodes: [{ url: cluster.url }] }).on('error', () => {});
    onTestFinished(() => client.destroy());
    // Not awaited, as in a CommonJS module.
    void client.connect();
    return { client };
  }

  test('3 processes of 2 threads each load 200 keys once', async () => {
    await expectOneLoadPerKey({ url: cluster.url, prefix });
  });

  describe('with tags', () => {
    behavesWithTags((loader, builder) => openRedis({ url: cluster.url, prefix }, loader, builder));
  });

  test('invalidateAll reaches every node, though the first call for the map was refused', async () => {
    const allowMap = (rule) => admins[0].send('ACL', 'SETUSER', 'default', `${rule}cluster|slots`);
    await allowMap('-');
    onTestFinished(() => allowMap('+'));
    const a = openRedis({ url: cluster.url, prefix });
    await a.invalidateAll();
    const put = (key) => a.put(key, 'old');
    await Promise.all(range(20).map(put));
    await expect(a.invalidateAll()).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    await allowMap('+');
    const b = openRedis({ url: cluster.url, prefix }, String);
    await b.getAll(range(60));
    await a.invalidateAll();
    expect((await keysByNode()).flat()).toEqual([]);
  });

  describe.each([
    ['the url of one node', () => ({ url: cluster.nodes[1].url })],
    ["the user's client", ownClient],
  ])('behind %s', (_, connect) => {
    const open = async (loader?, options = {}) =>
      openRedis({ ...(await connect()), prefix, ...options }, loader);

    test('entries spread over the nodes, and writes to each are heard', async () => {
      const load = countingLoader();
      const [a, b] = [await open(load), await open(load)];
      expect(await a.getAll(range(60))).toEqual(await b.getAll(range(60)));
      expect(load.keys).toHaveLength(60);
      for (const keys of await keysByNode()) expect(keys.length).toBeGreaterThan(0);

      await Promise.all(range(30).map((key) => b.put(key, 'new')));
      await eventually(() => a.local.size()).toBe(30);
      expect(await a.get(0)).toBe('new');
      await b.invalidateAll();
      await eventually(() => a.local.size()).toBe(0);
      expect((await keysByNode()).flat()).toEqual([]);
      expect([...a.errors, ...b.errors]).toEqual([]);
    });

    test('invalidateAll beats loads on every node', async () => {
      const slow = gatedLoader();
      const [a, b] = [await open(slow.load), await open()];
      const loading = a.getAll(range(30));
      await eventually(async () => (await keysByNode()).flat()).toHaveLength(30);
      await b.invalidateAll();
      slow.finish('old');
      await loading;
      expect([a.local.getAllPresent(range(30)).size, (await keysByNode()).flat()]).toEqual([0, []]);
    });

    test.each(['{tag}', '{}', '{', '}{', 'é{😀}'])('a prefix may end in %s', async (ending) => {
      const a = await open(String, { prefix: prefix + ending });
      await Promise.all(admins.map((admin) => admin.send('CONFIG', 'RESETSTAT')));
      await a.getAll(range(20));
      expect((await keysByNode()).flat()).toHaveLength(20);
      await a.invalidateAll();
      expect([(await keysByNode()).flat(), a.errors]).toEqual([[], []]);
      for (const admin of admins)
        expect(await admin.send('INFO', 'errorstats')).not.toContain('MOVED');
    });

    test('an entry is followed while its slot moves', async () => {
      const a = await open();
      await a.put('k', 1);
      const keys = await keysByNode();
      const from = keys.findIndex((list) => list.length > 0);
      const to = (from + 1) % 3;
      const [key] = keys[from];
      const slot = String(await admins[0].send('CLUSTER', 'KEYSLOT', key));
      const ids = await Promise.all(admins.map((admin) => admin.send('CLUSTER', 'MYID')));
      await admins[to].send('CLUSTER', 'SETSLOT', slot, 'IMPORTING', ids[from]);
      await admins[from].send('CLUSTER', 'SETSLOT', slot, 'MIGRATING', ids[to]);
      const inSlot = await admins[from].send('CLUSTER', 'GETKEYSINSLOT', slot, '100');
      const target = ['127.0.0.1', String(cluster.nodes[to].port)];
      await admins[from].send('MIGRATE', ...target, '', '0', '5000', 'KEYS', ...inSlot);
      a.local.invalidateAll();
      expect(await a.getIfPresent('k')).toBe(1);

      for (const i of [to, from, 3 - to - from]) {
        await admins[i].send('CLUSTER', 'SETSLOT', slot, 'NODE', ids[to]);
      }
      await a.put('k', 2);
      a.local.invalidateAll();
      expect([await a.getIfPresent('k'), a.errors]).toEqual([2, []]);
    });

    test('one hanging node costs only its own keys', async () => {
      const a = await open(() => 'loaded', { timeout: 400 });
      await Promise.all(range(30).map((key) => a.put(key, 'put')));
      const lostCount = (await keysByNode())[2].length;
      a.local.invalidateAll();
      cluster.nodes[2].pause();
      onTestFinished(cluster.nodes[2].resume);
      for (let round = 0; round < 2; round++) {
        const values = [...(await a.getAll(range(30))).values()];
        expect(values.filter((value) => value === 'loaded')).toHaveLength(lostCount);
        a.local.invalidateAll();
      }
      cluster.nodes[2].resume();
      await eventually(async () => new Set((await a.getAll(range(30))).values())).toEqual(
        new Set(['put']),
      );
    });
  });
});
