import { createRequire } from 'node:module';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { hasServer } from '../support/servers.js';
import { CLIENT_VERSIONS, eventually, openRedis, ownClient, range, succeeds } from './helpers.js';
import { expectToFollowPrimary, startTroubledRedis, STATES } from './states.js';

const hasRedis = hasServer('redis-server');

describe.skipIf(!hasRedis).each(CLIENT_VERSIONS)("a user's client of node-redis %i", (version) => {
  test('whose socket is half-open is left alone, and its database still used', async () => {
    const redis = await startTroubledRedis();
    const { client } = await ownClient(version, { url: redis.proxy.url });
    await client.select(3);
    const [link] = redis.proxy.links(false);
    const a = openRedis({ client, prefix: 'p', timeout: 500 });
    await eventually(() => succeeds(a.put('k', 1))).toBe(true);
    void link.down.hold();
    await eventually(() => succeeds(a.put('l', 2))).toBe(true);
    await a.put('m', 3);
    expect(await openRedis({ url: `${redis.url}/3`, prefix: 'p' }).getIfPresent('m')).toBe(3);
    await a.close();
    await eventually(() => [...redis.proxy.links(true), ...redis.proxy.links(false)]).toEqual([
      link,
    ]);
    link.down.release();
    expect(await client.ping()).toBe('PONG');
  });

  test('that stays with a demoted primary does not keep the cache there', async () => {
    await expectToFollowPrimary((url) => ownClient(version, { url }));
  });

  test('that has given up reconnecting does not stop the cache', async () => {
    const redis = await startTroubledRedis();
    const socket = { reconnectStrategy: false };
    const { client } = await ownClient(version, { url: redis.proxy.url, socket });
    onTestFinished(() => client.connect());
    const a = openRedis({ client, prefix: 'p' });
    await a.put('k', 1);
    redis.cutClients();
    await eventually(() => client.isOpen).toBe(false);
    await eventually(() => succeeds(a.put('k', 2))).toBe(true);
    expect(client.isOpen).toBe(false);
  });

  test('that its user has closed is not replaced, and keeps no listener of a closed cache', async () => {
    const redis = await startTroubledRedis();
    const { client } = await ownClient(version, { url: redis.url });
    const caches = range(12).map((i) => openRedis({ client, prefix: `p${i}` }));
    await caches[0].put('k', 1);
    await client.quit();
    await expect(caches[0].put('k', 2)).rejects.toThrow(/client is closed/);
    await client.connect();
    await caches[0].put('k', 3);
    expect(client.listenerCount('end')).toBe(1);
    await Promise.all(caches.map((cache) => cache.close()));
    expect(client.listenerCount('end') + client.listenerCount('ready')).toBe(0);
  });

  test('is used again when the server takes no more connections', async () => {
    const redis = await startTroubledRedis();
    const a = openRedis({ ...(await ownClient(version, { url: redis.proxy.url })), prefix: 'p' });
    await a.put('k', 0);
    redis.proxy.isRefusing = true;
    const accepted = redis.proxy.accepted;
    await STATES['read-only'].enter(redis);
    await expect(a.put('k', 1)).rejects.toThrow(/READONLY/);
    await eventually(() => redis.proxy.accepted).toBeGreaterThan(accepted);
    await STATES['read-only'].leave(redis);
    await eventually(() => succeeds(a.put('k', 2))).toBe(true);
  });
});

describe.skipIf(!hasRedis)("the duplicates of a user's client", () => {
  test('open no pool of their own in node-redis 4', async () => {
    const redis = await startTroubledRedis();
    const options = { url: redis.proxy.url, isolationPoolOptions: { min: 1 } };
    const { client } = await ownClient(4, options);
    await eventually(() => redis.proxy.accepted).toBe(2);
    await openRedis({ client, prefix: 'p' }).put('k', 1);
    expect(redis.proxy.accepted).toBe(3);
  });

  test("leave node-redis 5's registry, though they never connected", async () => {
    const redis = await startTroubledRedis();
    const socket = { reconnectStrategy: () => 1000 };
    const { client } = await ownClient(5, { url: redis.url, socket });
    const require = createRequire(createRequire(import.meta.url).resolve('redis5'));
    const { instance } = require('@redis/client/dist/lib/opentelemetry').ClientRegistry;
    const [made, ended] = [vi.spyOn(instance, 'register'), vi.spyOn(instance, 'unregister')];
    onTestFinished(() => void vi.restoreAllMocks());
    const a = openRedis({ client, prefix: 'p' });
    await a.put('k', 1);
    await redis.stop();
    await eventually(() => made.mock.calls.length).toBeGreaterThan(3);
    await a.close();
    expect(ended).toHaveBeenCalledTimes(made.mock.calls.length);
  });
});
