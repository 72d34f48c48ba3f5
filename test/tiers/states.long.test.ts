import { setTimeout as sleep } from 'node:timers/promises';
import KeyvRedis from '@keyv/redis';
import Keyv from 'keyv';
import Keyv6 from 'keyv6';
import { keyvTier } from 'threadcache/tiered';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  CLIENT_VERSIONS,
  countingLoader,
  eventually,
  openRedis,
  openTiered,
  ownClient,
  range,
  succeeds,
} from './helpers.js';
import { expectToFollowPrimary, expectToStayUseful, startTroubledRedis, STATES } from './states.js';

describe.skipIf(!hasServer('redis-server'))('the cache stays useful, and recovers', () => {
  test.each(Object.keys(STATES))('behind a url, when Redis is %s', (name) =>
    expectToStayUseful(STATES[name], (url) => ({ url }), 40),
  );

  describe.each(CLIENT_VERSIONS)('behind a client of node-redis %i', (version) => {
    test.each(['full', 'read-only', 'loading', 'hung', 'gone'])('when Redis is %s', (name) => {
      const socket = { reconnectStrategy: () => 500 };
      return expectToStayUseful(STATES[name], (url) => ownClient(version, { url, socket }), 30);
    });
  });

  describe.each([
    [5, Keyv],
    [6, Keyv6],
  ])('behind a Keyv %i', (_, Class) => {
    test.each(['read-only', 'loading', 'hung', 'gone'])('when Redis is %s', async (name) => {
      const [redis, load] = [await startTroubledRedis(), countingLoader()];
      const store = new KeyvRedis(redis.url);
      onTestFinished(() => store.disconnect(true));
      const keyv = new Class({ store }).on('error', () => {});
      const a = openTiered(keyvTier(keyv, { timeout: 500 }), load);
      await eventually(() => succeeds(a.put('held', 1))).toBe(true);

      await STATES[name].enter(redis);
      const startMs = performance.now();
      await expect(a.put('l', 1)).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
      await expect(a.invalidate('l')).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
      for (const round of range(20)) {
        expect([await a.get('held'), await a.get('hot')]).toEqual([1, 'hot#1']);
        await a.get(round);
        await sleep(40);
      }
      expect(a.errors.length).toBeLessThanOrEqual(3 + (performance.now() - startMs) / 2000);

      await STATES[name].leave(redis);
      await eventually(() => succeeds(a.put('l', 2))).toBe(true);
      const other = openTiered(keyvTier(keyv, { timeout: '20s' }));
      expect(await other.getIfPresent('held')).toBe(name === 'gone' ? undefined : 1);
      expect([await a.get('hot'), await other.getIfPresent('l')]).toEqual(['hot#1', 2]);
    });
  });

  test('when its sockets are half-open, and new ones work', async () => {
    const redis = await startTroubledRedis();
    const a = openRedis({ url: redis.proxy.url, prefix: 'p', timeout: 500 });
    const b = openRedis({ url: redis.url, prefix: 'p' });
    await eventually(() => succeeds(a.put('k', 'old'))).toBe(true);
    for (const link of [...redis.proxy.links(true), ...redis.proxy.links(false)]) {
      void link.up.hold();
      void link.down.hold();
    }
    await b.put('k', 'unheard');
    await eventually(() => a.getIfPresent('k')).toBe('unheard');
    await eventually(() => succeeds(a.put('l', 1))).toBe(true);
    await b.put('k', 'heard');
    await eventually(() => a.getIfPresent('k')).toBe('heard');
  });

  test('when Redis refuses subscriptions: copies are short-lived, and cost no load', async () => {
    const redis = await startTroubledRedis();
    await redis.admin.send('ACL', 'SETUSER', 'default', '-subscribe');
    const load = countingLoader();
    const [a, b] = [load, undefined].map((one) => openRedis({ url: redis.url, prefix: 'p' }, one));
    a.local.put('marker', 1);
    await eventually(() => a.local.size()).toBe(0);
    a.local.put('marker', 2);
    for (const value of [1, 2]) {
      await b.put('k', value);
      await eventually(async () => [await a.get('hot'), await a.get('k')]).toEqual([
        'hot#1',
        value,
      ]);
    }
    await redis.admin.send('ACL', 'SETUSER', 'default', '+subscribe');
    await eventually(async () => (await a.get('k'), a.local.inspect('k')?.expiresIn)).toBe(
      Infinity,
    );
    expect([load.keys, a.local.getIfPresent('marker')]).toEqual([['hot'], 2]);
  });

  test('when Redis is full every other moment, a hot key is still loaded once', async () => {
    const redis = await startTroubledRedis();
    const load = countingLoader();
    const a = openRedis({ url: redis.url, prefix: 'p' }, load);
    for (const round of range(12)) {
      await STATES.full[round % 2 === 0 ? 'enter' : 'leave'](redis);
      await a.getAll(['hot', round]);
      await sleep(150);
    }
    expect(load.keys.filter((key) => key === 'hot')).toHaveLength(1);
  });

  test('when Redis hangs, only the first miss sends anything', async () => {
    const redis = await startTroubledRedis();
    const a = openRedis({ url: redis.url, prefix: 'p', timeout: 500 }, String);
    await eventually(() => succeeds(a.put('k', 1))).toBe(true);
    redis.pause();
    await a.get('first');
    let turns = 0;
    const immediate = setImmediate(() => turns++);
    for (const key of range(20)) await a.get(key);
    clearImmediate(immediate);
    expect(turns).toBe(0);
  });

  test('when its address moves from a replica to a primary that the replica never hears', async () => {
    await expectToFollowPrimary((url) => ({ url }));
  });
});
