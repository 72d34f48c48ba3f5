import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';
import { createClient, createClientPool, createSentinel } from 'redis';
import { createClient as createClient4 } from 'redis4';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { tiered } from 'threadcache/tiered';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  CLIENT_VERSIONS,
  eventually,
  openRedis,
  ownClient,
  proxyFor,
  unique,
  useRedis,
} from './helpers.js';

// Nothing connects to these.
const url = 'redis://127.0.0.1:1';
const sentinel = { name: 'main', sentinelRootNodes: [{ host: '127.0.0.1', port: 1 }] };

test.each([
  [/legacyMode/, () => createClient4({ url, legacyMode: true })],
  [/legacyMode/, () => createClient({ url }).legacy()],
  [/client pool/, () => createClientPool({ url })],
  [/Sentinel/, () => createSentinel(sentinel)],
  [/must await/, () => Promise.resolve(createClient({ url }))],
])('client %# cannot work, and is refused by name: %s', (name, create) => {
  const refusal = { code: 'INVALID_OPTION', message: expect.stringMatching(name) };
  expect(() => redisTier({ client: create(), prefix: 'p' })).toThrow(
    expect.objectContaining(refusal),
  );
});

describe.skipIf(!hasServer('redis-server'))('clients', () => {
  const redis = useRedis();

  test.each(CLIENT_VERSIONS)(
    'node-redis %i reads, writes, hears and stays open',
    async (version) => {
      const [prefix, proxy] = [unique(), await proxyFor(redis)];
      const { client } = await ownClient(version, { url: `${proxy.url}/2` });
      const [a, b] = [openRedis({ client, prefix }), openRedis({ url: `${redis.url}/2`, prefix })];
      const bytes = Buffer.from([255, 0]);
      expect([await a.get('k', () => bytes), await b.getIfPresent('k')]).toEqual([bytes, bytes]);
      await b.put('k', 2);
      await eventually(() => a.getIfPresent('k')).toBe(2);
      await a.invalidateAll();
      await eventually(() => b.getIfPresent('k')).toBeUndefined();
      await a.close();
      await eventually(() => proxy.links(true)).toEqual([]);
      expect([await client.ping(), proxy.links(false).length, a.errors]).toEqual(['PONG', 1, []]);
    },
  );

  test("a cache that is refused leaves no listener on the user's client", async () => {
    const { client } = await ownClient(6, { url: redis.url });
    const builder = CacheBuilder.newBuilder().shared(unique());
    openRedis({ url: redis.url, prefix: unique() }, undefined, builder);
    const open = () => tiered(builder, redisTier({ client, prefix: unique() }));
    expect(open).toThrow(/another tier or prefix/);
    expect(client.listenerCount('end')).toBe(0);
  });

  test("the subscription has none of the timers of the user's client", async () => {
    const options = { socket: { socketTimeout: 30_000 }, commandOptions: { timeout: 30_000 } };
    const { client } = await ownClient(6, { url: redis.url, pingInterval: 10_000, ...options });
    const duplicate = vi.spyOn(client, 'duplicate');
    await openRedis({ client, prefix: unique() }).put('k', 1);
    const { socket, commandOptions, pingInterval } = duplicate.mock.results[0].value.options;
    expect([socket.socketTimeout, commandOptions.timeout, pingInterval].join('')).toBe('');
    expect(client.options).toMatchObject(options);
  });

  test('none that the cache made outlives close, though it never connected', async () => {
    const require = createRequire(createRequire(import.meta.url).resolve('redis'));
    const { instance } = require('@redis/client/dist/lib/opentelemetry').ClientRegistry;
    const [made, ended] = [vi.spyOn(instance, 'register'), vi.spyOn(instance, 'unregister')];
    onTestFinished(() => void vi.restoreAllMocks());
    const proxy = await proxyFor(redis);
    const a = openRedis({ url: proxy.url, prefix: unique() }, String);
    await a.get(1);
    proxy.isRefusing = true;
    for (const link of [...proxy.links(true), ...proxy.links(false)]) link.cut();
    await eventually(() => made.mock.calls.length).toBeGreaterThan(6);
    await a.close();
    expect(ended).toHaveBeenCalledTimes(made.mock.calls.length);
  });

  test("messages and failures arrive in no request's context, and a loader keeps its own", async () => {
    const [prefix, proxy, requests] = [unique(), await proxyFor(redis), new AsyncLocalStorage()];
    const seen = [];
    const builder = CacheBuilder.newBuilder().removalListener(() => seen.push(requests.getStore()));
    const load = () => requests.getStore();
    const a = requests.run('first', () => openRedis({ url: proxy.url, prefix }, load, builder));
    expect(await requests.run('second', () => a.get(1))).toBe('second');
    expect(await requests.run('third', () => a.get(2))).toBe('third');
    await openRedis({ url: redis.url, prefix }).invalidate(1);
    await eventually(() => seen).toHaveLength(1);
    proxy.links(true)[0].cut();
    await eventually(() => seen).toEqual([undefined, undefined]);
    requests.disable();
  });
});
