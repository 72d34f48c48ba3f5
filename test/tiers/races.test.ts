// A is a cache in this process, behind a proxy that can hold its traffic. B is another process.

import { CacheBuilder } from 'threadcache';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import {
  countingLoader,
  eventually,
  forThisTest,
  gatedLoader,
  openRedis,
  proxyFor,
  startPeer,
  unique,
  useRedis,
} from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('two tiers and several processes', () => {
  const redis = useRedis();
  let prefix, proxy, a, b;
  beforeAll(() => void (b = startPeer('process')));
  afterAll(() => b.stop());
  beforeEach(async () => {
    prefix = unique();
    proxy = await proxyFor(redis);
    a = openRedis({ url: proxy.url, prefix, lease: '1h' }, countingLoader());
    await Promise.all([a.get('first'), b.ask('open', { url: redis.url, prefix, timeout: '20s' })]);
  });
  const commands = () => proxy.links(false)[0];
  const subscription = () => proxy.links(true)[0];

  /** Resolves once A has obeyed every message sent so far. */
  async function catchUp() {
    a.local.put('marker', true);
    await b.ask('call', 'invalidate', 'marker');
    await eventually(() => a.local.getIfPresent('marker')).toBeUndefined();
  }

  const writes = [
    ['invalidate', ['k'], undefined],
    ['invalidateAll', [], undefined],
    ['put', ['k', 'new'], 'new'],
  ];

  test.each(writes)("B's %s beats A's slow load in both tiers", async (method, args, expected) => {
    const slow = gatedLoader();
    const loading = a.get('k', slow.load);
    await slow.started;
    // Even before A has heard of it.
    void subscription().down.hold();
    await b.ask('call', method, ...args);
    slow.finish('old');
    expect(await loading).toBe('old');
    expect(a.local.getIfPresent('k')).toBeUndefined();
    expect(await a.getIfPresent('k')).toBe(expected);
    expect(await b.ask('call', 'getIfPresent', 'k')).toBe(expected);
  });

  test.each(writes)("A's own %s beats its slow load", async (method, args, expected) => {
    const slow = gatedLoader();
    const loading = a.get('k', slow.load);
    await slow.started;
    await a[method](...args);
    slow.finish('old');
    await loading;
    expect(a.local.getIfPresent('k')).toBe(expected);
    expect(await b.ask('call', 'getIfPresent', 'k')).toBe(expected);
  });

  describe.each(['get', 'getIfPresent'])('while A reads the old value with %s', (read) => {
    test.each(writes)("B's %s keeps it out of A's memory", async (method, args, expected) => {
      await b.ask('call', 'put', 'k', 'old');
      await catchUp();
      const answered = commands().down.hold();
      const reading = a[read]('k');
      await answered;
      await b.ask('call', method, ...args);
      await catchUp();
      commands().down.release();
      expect(await reading).toBe('old');
      expect(a.local.getIfPresent('k')).toBeUndefined();
      expect(await a.getIfPresent('k')).toBe(expected);
    });
  });

  test.each(writes)(
    "B's %s beats an earlier put whose answer is late",
    async (method, args, expected) => {
      await a.put('k', 'first');
      const answered = commands().down.hold();
      const writing = a.put('k', 'old');
      await answered;
      await b.ask('call', method, ...args);
      await catchUp();
      commands().down.release();
      await writing;
      expect(await a.getIfPresent('k')).toBe(expected);
    },
  );

  test.each([
    ['invalidate', ['k'], 'loaded'],
    ['invalidateAll', [], 'loaded'],
    ['put', ['k', 'new'], 'new'],
  ])("a reload that keeps the old value does not undo B's %s", async (method, args, expected) => {
    await a.close();
    await eventually(() => proxy.links(true)).toEqual([]);
    a = openRedis({ url: proxy.url, prefix }, { load: () => 'loaded', reload: (_, old) => old });
    await a.put('k', 'old');
    void subscription().down.hold();
    await b.ask('call', method, ...args);
    await a.refresh('k');
    expect(await openRedis({ url: redis.url, prefix }).getIfPresent('k')).toBe(expected);
  });

  test('a late put does not replace a newer value that A has loaded since', async () => {
    const shared = CacheBuilder.newBuilder().shared(prefix);
    await a.close();
    await eventually(() => proxy.links(false)).toEqual([]);
    const writer = openRedis({ url: proxy.url, prefix }, String, shared);
    await writer.get('first');
    const reader = openRedis({ url: redis.url, prefix }, String, shared);
    void subscription().down.hold();
    const answered = commands().down.hold();
    const writing = writer.put('k', 'old');
    await answered;
    await b.ask('call', 'put', 'k', 'new');
    expect(await reader.get('k')).toBe('new');
    commands().down.release();
    await writing;
    expect(await reader.get('k')).toBe('new');
  });

  test('a load that fails releases its lease at once', async () => {
    const slow = gatedLoader();
    const loading = a.get('k', slow.load);
    await slow.started;
    const waiting = b.ask('call', 'get', 'k');
    slow.fail(new Error('no'));
    await expect(loading).rejects.toThrow('no');
    expect(await waiting).toBe('peer:k');
  });

  test("B's invalidateAll empties A, and leaves another prefix alone", async () => {
    const other = openRedis({ url: redis.url, prefix: `${prefix}:other` });
    await other.put('k', 'kept');
    await a.getAll([1, 2, 3]);
    await b.ask('call', 'invalidateAll');
    await eventually(() => a.local.size()).toBe(0);
    expect(await redis.admin.keysOf(prefix)).toHaveLength(1);
    expect(other.local.getIfPresent('k')).toBe('kept');
  });

  test('A drops what it holds when its subscription comes back', async () => {
    await a.put('k', 'old');
    proxy.isRefusing = true;
    subscription().cut();
    await b.ask('call', 'invalidate', 'k');
    proxy.isRefusing = false;
    await eventually(() => a.getIfPresent('k')).toBeUndefined();
    await eventually(() => proxy.links(true)).toHaveLength(1);
    await catchUp();
  });

  test('A notices a subscription that has silently died', async () => {
    await a.close();
    await eventually(() => proxy.links(true)).toEqual([]);
    a = openRedis({ url: proxy.url, prefix, timeout: 500 });
    await a.put('k', 'old');
    void subscription().down.hold();
    await b.ask('call', 'put', 'k', 'new');
    await eventually(() => a.getIfPresent('k')).toBe('new');
  });

  test('A does not trust its copies while Redis works and cannot be heard', async () => {
    proxy.isRefusingSubscribers = true;
    subscription().cut();
    for (const value of [1, 2]) {
      await b.ask('call', 'put', 'k', value);
      await eventually(() => a.getIfPresent('k')).toBe(value);
    }
  });

  test('another process takes over when the loading one is killed', async () => {
    const doomed = await forThisTest(startPeer('process'));
    await doomed.ask('open', { url: redis.url, prefix, timeout: '20s', lease: 500 });
    await doomed.ask('loadForever', 'k');
    const answered = commands().down.hold();
    const waiting = a.get('k', () => 'taken over');
    await answered;
    commands().down.release();
    await doomed.stop();
    expect(await waiting).toBe('taken over');
    expect(await b.ask('call', 'get', 'k')).toBe('taken over');
  });
});
