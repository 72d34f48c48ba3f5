import { CacheBuilder } from 'threadcache';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  countingLoader,
  eventually,
  forThisTest,
  openRedis,
  proxyFor,
  range,
  startPeer,
  unique,
  useRedis,
} from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('the threads of one process', () => {
  const redis = useRedis();
  let prefix, shared, elsewhere;
  beforeEach(() => {
    prefix = unique();
    shared = CacheBuilder.newBuilder().shared(prefix);
    elsewhere = openRedis({ url: redis.url, prefix });
  });
  const openHere = () => openRedis({ url: redis.url, prefix }, String, shared);
  const subscribers = async () => (await redis.admin.send('PUBSUB', 'NUMSUB', `${prefix}:tc`))[1];

  async function startThread(url = redis.url) {
    const thread = await forThisTest(startPeer('thread'));
    await thread.ask('open', { url, prefix, sharedName: prefix, timeout: '20s' });
    return thread;
  }

  /** A thread that is the first to open the tier, and so is the one that listens. */
  function startListeningThread() {
    const memory = shared.build(String);
    onTestFinished(() => memory.close());
    return startThread();
  }

  test('share one subscription, and see a write as soon as it returns', async () => {
    const here = openHere();
    const thread = await startThread();
    await eventually(subscribers).toBe(2);
    await thread.ask('call', 'put', 'k', 1);
    expect(here.local.getIfPresent('k')).toBe(1);
    await elsewhere.put('k', 2);
    await eventually(() => thread.ask('call', 'get', 'k')).toBe(2);
    await here.invalidate('k');
    expect(await thread.ask('held', 'k')).toBeUndefined();
  });

  test.each([
    ['is terminated', (thread) => thread.stop()],
    ['closes its cache', (thread) => thread.ask('call', 'close')],
    ['is blocked', (thread) => thread.ask('block', 60_000)],
  ])('go on hearing when the listening thread %s', async (_, silence) => {
    const thread = await startListeningThread();
    const here = openHere();
    await here.put('k', 0);
    await silence(thread);
    for (const value of [1, 2]) {
      await elsewhere.put('k', value);
      await eventually(() => here.local.getIfPresent('k')).not.toBe(value - 1);
      await eventually(async () => [await here.get('k'), here.local.size()]).toEqual([value, 1]);
    }
  });

  test('drop what changed while none of them listened', async () => {
    const thread = await startListeningThread();
    await thread.ask('call', 'put', 'k', 'old');
    await thread.ask('call', 'close');
    await elsewhere.put('k', 'new');
    expect(await openHere().get('k')).toBe('new');
  });

  test('do not keep the old value when one dies between its write and the answer', async () => {
    const here = openHere();
    const proxy = await proxyFor(redis);
    const thread = await startThread(proxy.url);
    await here.put('k', 'old');
    const answered = proxy.links(false)[0].down.hold();
    void thread.ask('call', 'put', 'k', 'new');
    await answered;
    await thread.stop();
    await eventually(() => here.get('k')).toBe('new');
  });

  test.each([
    ['is closed during a reload', (one) => one.refresh('k'), (one) => one.close()],
    ['loses `local` during a put', (one) => one.put('k', 'new'), (one) => one.local.close()],
  ])('do not keep the old value when one %s', async (title, write, close) => {
    const [here, proxy] = [openHere(), await proxyFor(redis)];
    let answered;
    const holdAnswer = () => (answered ??= proxy.links(false)[0].down.hold());
    const leaver = openRedis({ url: proxy.url, prefix }, () => (holdAnswer(), 'new'), shared);
    await leaver.put('k', 'old');
    await leaver.get('scripts', () => 'known to Redis');
    if (title.endsWith('put')) holdAnswer();
    const writing = write(leaver).catch(() => {});
    await eventually(() => elsewhere.getIfPresent('k')).toBe('new');
    // The listener has passed over the write's message once it has obeyed a later one.
    await elsewhere.invalidate('scripts');
    await eventually(() => here.local.getIfPresent('scripts')).toBeUndefined();
    await answered;
    const closing = close(leaver);
    await new Promise(setImmediate);
    proxy.links(false)[0].down.release();
    await Promise.all([writing, closing]);
    await eventually(() => here.get('k')).toBe('new');
  });

  test('agree with Redis after racing on a few keys', async () => {
    const here = openHere();
    const thread = await startThread();
    const callers = [
      (method, ...args) => here[method](...args),
      (method, ...args) => thread.ask('call', method, ...args),
      (method, ...args) =>
        method === 'get' || method === 'refresh' ? 0 : elsewhere[method](...args),
    ];
    const methods = ['put', 'get', 'refresh', 'put', 'getIfPresent', 'invalidate', 'get'];
    const truth = openRedis(
      { url: redis.url, prefix },
      undefined,
      CacheBuilder.from('maximumSize=0'),
    );
    for (const round of range(40)) {
      await Promise.all(
        range(6).map(async (lane) => {
          for (const step of range(4)) {
            const method = methods[(round + lane * 2 + step * 3) % methods.length];
            const value = method === 'put' ? [`${round}.${lane}.${step}`] : [];
            await callers[lane % 3](method, (round + step) % 2, ...value);
          }
        }),
      );
      for (const key of [0, 1]) {
        const expected = await truth.getIfPresent(key);
        await eventually(() => here.getIfPresent(key)).toBe(expected);
        await eventually(() => elsewhere.getIfPresent(key)).toBe(expected);
      }
    }
    expect(here.errors).toEqual([]);
  });

  test('load on a pool, whose leases are renewed while its threads are blocked', async () => {
    vi.stubEnv(
      'TIER',
      JSON.stringify({ url: redis.url, prefix, ttl: '1m', lease: 600, timeout: '20s' }),
    );
    onTestFinished(() => void vi.unstubAllEnvs());
    const { pooled } = await import('./fixtures/pooled.js');
    onTestFinished(() => pooled.close());
    const loading = pooled.get(1400);
    await eventually(() => redis.admin.keysOf(prefix)).toHaveLength(1);
    const load = countingLoader();
    expect(await elsewhere.get(1400, load)).toEqual(await loading);
    expect(load.keys).toEqual([]);
    expect(pooled.local.inspect(1400).expiresIn).toBeLessThanOrEqual(60_000);

    const first = await pooled.get(0);
    await pooled.refresh(0);
    expect((await pooled.get(0)).at).toBeGreaterThan(first.at);
  });
});
