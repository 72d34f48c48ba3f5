// What is stored outside the process is read by other releases. These bytes must never change.

import Keyv from 'keyv';
import { createClient } from 'redis';
import { keyvTier } from 'threadcache/tiered';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import { eventually, gatedLoader, openRedis, openTiered, unique, useRedis } from './helpers.js';

const GOLDEN = [
  {
    key: 'user',
    keyHex: '7573657201',
    name: 'tc:zWDLXz6EVhr7DBExUpp6Pn30byyiBEDwIJLDUod15Wg',
    value: 'Ada',
    recordHex: '01006b38c786416461',
  },
  {
    key: 42,
    keyHex: '2a00000003',
    name: 'tc:fJwqybR17SktmqQ23FFMFxIIFTEQFPFdbWzDxvXOs9c',
    value: 7,
    recordHex: '01031c55b57407000000',
  },
  {
    key: '€',
    keyHex: 'ac2002',
    name: 'tc:7liK72U2l7SvkAZIcBo1H3DMAZmcxRwRhJ8pHsvqc2M',
    value: '€',
    recordHex: '0101e54ba9bde282ac',
  },
  {
    key: 0.5,
    keyHex: '000000000000e03f04',
    name: 'tc:NffYR-vjg4j_jJWhYcVKpGohi7TXAC7kkrdvfqqon44',
    value: Buffer.of(0, 255),
    recordHex: '0107d70c201a00ff',
  },
  {
    key: [true, null],
    keyHex: '0a02030105',
    name: 'tc:a1LiGOuDPJEjvXacZxhqKrQRj819UCQjbS4ZgYxwvNE',
    value: { id: 1 },
    recordHex: '010a4a2da4f381a2696401',
  },
  {
    key: false,
    keyHex: '0205',
    name: 'tc:Fn-jvYN6fB20jx_dPHkwTplnzHo6LNQy1eTehjhqlZo',
    value: new Set([1]),
    recordHex: '01098f53b0f20e01040100',
  },
];
const fromHex = (hex) => Buffer.from(hex, 'hex');

describe.skipIf(!hasServer('redis-server'))('format 1 in Redis', () => {
  const redis = useRedis();

  test.each(GOLDEN)('of the entry $key', async ({ key, name, value, recordHex }) => {
    const prefix = unique();
    const cache = openRedis({ url: redis.url, prefix });
    await redis.admin.send('HSET', `${prefix}:${name}`, 'value', fromHex(recordHex), 'stamp', 's');
    expect(await cache.getIfPresent(key)).toStrictEqual(value);
    await cache.invalidate(key);
    await cache.put(key, value);
    expect(await redis.admin.keysOf(prefix)).toEqual([`${prefix}:${name}`]);
    expect((await redis.admin.bytes('HGET', `${prefix}:${name}`, 'value')).toString('hex')).toBe(
      recordHex,
    );
  });

  test('of the fields, during a load and after it', async () => {
    const prefix = unique();
    const slow = gatedLoader();
    const fields = async () =>
      (await redis.admin.send('HKEYS', `${prefix}:${GOLDEN[0].name}`)).sort();
    const loading = openRedis({ url: redis.url, prefix, ttl: '1h' }, slow.load).get(GOLDEN[0].key);
    await slow.started;
    expect(await fields()).toEqual(['holder', 'ticket', 'until']);
    slow.finish(1);
    await loading;
    expect(await fields()).toEqual(['expires', 'stamp', 'value']);
  });

  test('of messages', async () => {
    const prefix = unique();
    const cache = openRedis({ url: redis.url, prefix });
    const subscriber = await createClient({ url: redis.url }).connect();
    onTestFinished(() => subscriber.destroy());
    const heard = [];
    await subscriber.subscribe(`${prefix}:tc`, (bytes) => heard.push(bytes.toString('hex')), true);
    for (const { key, value } of GOLDEN) await cache.put(key, value);
    await cache.invalidateAll();
    await eventually(() => heard).toHaveLength(GOLDEN.length + 1);
    const origin = heard[0].slice(4, 20);
    expect(heard).toEqual([
      ...GOLDEN.map(({ keyHex }) => `0101${origin}${keyHex}`),
      `0102${origin}`,
    ]);

    for (const { key, value } of GOLDEN) await cache.put(key, value);
    const anonymous = '00'.repeat(8);
    await redis.admin.send(
      'PUBLISH',
      `${prefix}:tc`,
      fromHex(`0101${anonymous}${GOLDEN[0].keyHex}`),
    );
    await eventually(() => cache.local.size()).toBe(GOLDEN.length - 1);
  });
});

test.each(GOLDEN)(
  'format 1 in a Keyv, of the entry $key',
  async ({ key, name, value, recordHex }) => {
    const keyv = new Keyv();
    const cache = openTiered(keyvTier(keyv));
    const [generation, base64] = ['g'.repeat(16), fromHex(recordHex).toString('base64')];
    await keyv.set('tc:generation', generation);
    await keyv.set(name, `1:${generation}:stamp::${base64}`);
    expect(await cache.getIfPresent(key)).toStrictEqual(value);

    await cache.put(key, value, { ttl: '1h' });
    const [version, itsGeneration, stamp, expires, record] = (await keyv.get(name)).split(':');
    expect([version, itsGeneration, stamp.length, record]).toEqual(['1', generation, 16, base64]);
    expect((expires - Date.now()) / 3_600_000).toBeCloseTo(1, 1);
    await cache.invalidate(key);
    expect(await keyv.get(name)).toMatch(/^1:g{16}:[\w-]{16}:\d+:$/);
  },
);
