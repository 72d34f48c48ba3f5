import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';
import Keyv6 from 'keyv6';
import { CacheBuilder } from 'threadcache';
import { keyvStore } from 'threadcache/keyv';
import { FakeTicker } from 'threadcache/testing';
import * as vitest from 'vitest';
import { expectFailure } from '../support/failure.js';

const { describe, expect, test } = vitest;
const builder = CacheBuilder.newBuilder();
const keyvOn = (cache, options = {}) => new Keyv({ store: keyvStore(cache), ...options });

async function entriesOf(keyv) {
  const entries = {};
  for await (const [key, value] of keyv.iterator()) entries[key] = value;
  return entries;
}

describe("Keyv's own suite", () => {
  const cache = builder.build();
  keyvTestSuite(vitest, Keyv, () => keyvStore(cache));
  keyvIteratorTests(vitest, Keyv, () => keyvStore(cache));
});

test("Keyv's lifetimes are the cache's, so that expired entries free their memory", async () => {
  const ticker = new FakeTicker();
  const cache = builder.ticker(ticker).expireAfterWrite('2h').build();
  const keyv = keyvOn(cache);
  await keyv.set('over', 1);
  await keyv.set('over', 1, -5);
  const entries = [
    { key: 'hour', value: 1, ttl: 3_600_000 },
    { key: 'default', value: 2, ttl: 0 },
  ];
  expect(await keyv.setMany(entries)).toEqual([true, true]);
  expect(await keyv.hasMany(['over', 'hour', 'default'])).toEqual([false, true, true]);
  ticker.advance('1h');
  expect(await keyv.getMany(['hour', 'default'])).toEqual([undefined, 2]);
  ticker.advance('1h');
  cache.cleanUp();
  expect(cache.size()).toBe(0);
});

test.each([true, false])('namespaces never mix (useKeyPrefix: %s)', async (useKeyPrefix) => {
  const cache = builder.build();
  cache.put(42, 'not from Keyv');
  const [a, ...others] = ['a', 'a:b', 'a%3Ab', 'ab'].map((namespace) =>
    keyvOn(cache, { namespace, useKeyPrefix }),
  );
  await a.set('b:c', 'of a');
  for (const other of others) await other.set('c', other.namespace);
  expect(await entriesOf(a)).toEqual({ 'b:c': 'of a' });
  await a.clear();
  for (const other of others) expect(await other.get('c')).toBe(other.namespace);
  expect(cache.size()).toBe(4);
});

test.each([
  [5, Keyv],
  [6, Keyv6],
])('bulk calls answer Keyv %i as its own store does', async (_, Class) => {
  const answersOf = async (keyv) => [
    await keyv.setMany(['a', 'b', 'c'].map((key) => ({ key, value: key }))),
    await keyv.getMany(['a', 'absent']),
    await keyv.hasMany(['a', 'absent']),
    await keyv.deleteMany(['a', 'absent']),
    await keyv.deleteMany(['b', 'c']),
    await keyv.deleteMany([]),
  ];
  const store = keyvStore(builder.build());
  expect(await answersOf(new Class({ store }))).toEqual(await answersOf(new Class()));
});

test('a refused write is an error of that Keyv, and disconnecting leaves the cache open', async () => {
  const cache = builder.build();
  const keyv = keyvOn(cache, { serialize: undefined, deserialize: undefined, throwOnErrors: true });
  await expect(keyv.set('a', () => {})).rejects.toMatchObject({ code: 'INVALID_VALUE' });
  await keyv.set('a', new Map([[1, 2n]]));
  await keyv.disconnect();
  expect(await keyv.get('a')).toEqual(new Map([[1, 2n]]));
  expectFailure(() => keyvStore(builder), 'INVALID_OPTION', 'keyvStore');
});

test('cache-manager shares one cache between two threads', async () => {
  const manager = createCache({ stores: [keyvOn(builder.shared('cache-manager').build())] });
  await manager.wrap('user', () => ({ name: 'Ada' }));
  await manager.set('doomed', 1);

  const [seen] = await once(new Worker(new URL('./keyv-thread.js', import.meta.url)), 'message');
  expect(seen).toEqual({ name: 'Ada' });
  expect(await manager.mget(['from the worker', 'doomed'])).toEqual([
    Buffer.from('bytes'),
    undefined,
  ]);
});
