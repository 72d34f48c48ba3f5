// piscina stops the event loop of a worker that has no task.

import { setTimeout as sleep } from 'node:timers/promises';
import { Piscina } from 'piscina';
import { CacheBuilder } from 'threadcache';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import { openRedis, proxyFor, range, unique, useRedis } from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('a parked worker', () => {
  const redis = useRedis();
  let prefix, writer;
  beforeEach(() => {
    prefix = unique();
    writer = openRedis({ url: redis.url, prefix });
  });

  function startWorker(options = {}) {
    const pool = new Piscina({
      filename: new URL('fixtures/task.js', import.meta.url).href,
      minThreads: 1,
      maxThreads: 1,
      workerData: { url: redis.url, prefix, timeout: '20s', ...options },
    });
    onTestFinished(() => pool.destroy());
    return (method, key) => pool.run([method, key]);
  }

  /** The second is what the test is about, and no gate can stand for it. */
  async function replace(value) {
    await writer.put('k', value);
    await sleep(1000);
  }

  test('serves nothing that was replaced a second ago, and keeps the rest', async () => {
    const ask = startWorker();
    await ask('get', 'untouched');
    for (const method of ['get', 'getIfPresent', 'getAll']) {
      await ask('get', 'k');
      await Promise.all(range(2000).map((key) => writer.invalidate(key)));
      await replace(method);
      expect(await ask(method, 'k')).toBe(method);
    }
    expect(await ask('held', 'untouched')).toBe('loaded');
  });

  test('and its siblings take turns to listen, without emptying the cache each time', async () => {
    const memory = CacheBuilder.newBuilder().shared(prefix).build();
    onTestFinished(() => memory.close());
    const workers = range(2).map(() => startWorker({ sharedName: prefix }));
    for (const round of range(6)) {
      await replace(round);
      expect(await workers[round % 2]('get', 'k')).toBe(round);
      if (round === 2) memory.put('untouched', 1);
    }
    expect(memory.getIfPresent('untouched')).toBe(1);
  });

  test.each([
    ['cut', (link) => link.cut()],
    ['silently dropped', (link) => void link.down.hold()],
  ])('serves nothing old when its subscription was %s meanwhile', async (_, lose) => {
    const proxy = await proxyFor(redis);
    const ask = startWorker({ url: proxy.url, timeout: '2s' });
    await ask('get', 'k');
    lose(proxy.links(true)[0]);
    await replace('new');
    expect(await ask('get', 'k')).toBe('new');
  });

  test('goes on serving its copies when Redis has gone meanwhile', async () => {
    const proxy = await proxyFor(redis);
    const ask = startWorker({ url: proxy.url });
    await replace('old');
    await ask('get', 'k');
    proxy.isRefusing = true;
    for (const link of [...proxy.links(true), ...proxy.links(false)]) link.cut();
    await sleep(1000);
    expect(await ask('get', 'k')).toBe('old');
  });
});
