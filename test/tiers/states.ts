// The states that a real Redis can be put into, and what must hold in every one of them.

import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';
import { expect, onTestFinished } from 'vitest';
import { startRedis } from '../support/servers.js';
import {
  connectAdmin,
  countingLoader,
  eventually,
  forThisTest,
  openRedis,
  proxyFor,
  range,
  succeeds,
} from './helpers.js';

const UNAVAILABLE = { code: 'TIER_UNAVAILABLE' };

const setting = (name, bad, good) => ({
  enter: ({ admin }) => admin.send('CONFIG', 'SET', name, bad),
  leave: ({ admin }) => admin.send('CONFIG', 'SET', name, good),
});

const denying = (command) => ({
  enter: ({ admin }) => admin.send('ACL', 'SETUSER', 'default', `-${command}`),
  leave: ({ admin }) => admin.send('ACL', 'SETUSER', 'default', `+${command}`),
});

const cuttingClients = ({ enter, leave }) => ({
  async enter(redis) {
    await enter(redis);
    redis.cutClients();
  },
  leave,
  isCut: true,
});

/** A replica of a primary that never answers, so that it keeps its data. */
const replica = {
  async enter({ admin }) {
    const primary = createServer((socket) => socket.on('error', () => {}).resume());
    await once(primary.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void primary.close());
    await admin.send('REPLICAOF', '127.0.0.1', String(primary.address().port));
  },
  leave: ({ admin }) => admin.send('REPLICAOF', 'NO', 'ONE'),
};

/** Sends a command that holds the server up, and waits until it says so. */
async function occupy({ url, admin }, command, reply) {
  const other = await connectAdmin(url);
  onTestFinished(other.close);
  other.send(...command).catch(() => {});
  await eventually(() => admin.send('PING').catch((error) => error.message)).toMatch(reply);
}

/** `isCut` if the subscription is lost, and `isReadable` if entries can still be read. */
export const STATES = {
  full: { ...setting('maxmemory', '1', '0'), reason: /OOM/, isReadable: true },
  'read-only': { ...replica, reason: /READONLY/, isReadable: true },
  'short of replicas': {
    ...setting('min-replicas-to-write', '1', '0'),
    reason: /NOREPLICAS/,
    isReadable: true,
  },
  'unable to save': {
    async enter({ admin, folder }) {
      rmSync(folder, { recursive: true });
      await admin.send('CONFIG', 'SET', 'save', '3600 1');
      await admin.send('BGSAVE');
      await eventually(() => admin.send('INFO', 'persistence')).toMatch(/bgsave_status:err/);
    },
    leave: ({ admin }) => admin.send('CONFIG', 'SET', 'save', ''),
    reason: /MISCONF/,
    isReadable: true,
  },
  'denying writes': { ...denying('hset'), reason: /can't run|NOPERM|permission/, isReadable: true },
  'denying scripts': { ...denying('@scripting'), reason: /NOPERM/ },
  'cut off from its primary': {
    async enter(redis) {
      await redis.admin.send('CONFIG', 'SET', 'replica-serve-stale-data', 'no');
      await replica.enter(redis);
    },
    leave: replica.leave,
    reason: /MASTERDOWN/,
  },
  loading: {
    async enter(redis) {
      await redis.admin.send('DEBUG', 'POPULATE', '20000', 'filler', '100');
      await redis.admin.send('CONFIG', 'SET', 'rdbcompression', 'no', 'key-load-delay', '1000');
      await redis.admin.send('CONFIG', 'SET', 'loading-process-events-interval-bytes', '1024');
      await occupy(redis, ['DEBUG', 'RELOAD'], /LOADING/);
    },
    leave: ({ admin }) => admin.send('CONFIG', 'SET', 'key-load-delay', '0'),
    reason: /LOADING/,
  },
  'busy with a script': {
    async enter(redis) {
      await redis.admin.send('CONFIG', 'SET', 'busy-reply-threshold', '10');
      await occupy(redis, ['EVAL', 'while true do end', '0'], /BUSY/);
    },
    leave: ({ admin }) => admin.send('SCRIPT', 'KILL'),
    reason: /BUSY/,
  },
  'asking for a password': {
    ...cuttingClients(setting('requirepass', 'secret', '')),
    reason: /NOAUTH|ERR Protocol|closed|ECONNRESET|EPIPE/,
  },
  'out of connections': { ...cuttingClients(setting('maxclients', '1', '1000')), reason: /./ },
  hung: {
    enter: (redis) => redis.pause(),
    leave: (redis) => redis.resume(),
    reason: /no answer/,
    timeout: 500,
    // The old connection has only a moment to answer once a new one has.
    isCut: true,
  },
  'pausing writes for a failover': {
    enter: ({ admin }) => admin.send('CLIENT', 'PAUSE', '60000', 'WRITE'),
    leave: ({ admin }) => admin.send('CLIENT', 'UNPAUSE'),
    reason: /no answer/,
    timeout: 500,
  },
  gone: {
    enter: (redis) => redis.stop(),
    leave: (redis) => redis.restart(),
    reason: /./,
    isCut: true,
  },
};

/** A Redis of this test's own, with `proxy` in front, which counts connections. */
export async function startTroubledRedis() {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-states-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const redis = await forThisTest(startRedis(['--dir', folder, '--enable-debug-command', 'yes']));
  const [admin, proxy] = [await connectAdmin(redis.url), await proxyFor(redis)];
  onTestFinished(admin.close);
  const cutClients = () =>
    [...proxy.links(true), ...proxy.links(false)].forEach((one) => one.cut());
  return { ...redis, folder, admin, proxy, cutClients };
}

/** `connect` gives the tier's `url` or `client`. */
export async function expectToStayUseful(state, connect, rounds) {
  const redis = await startTroubledRedis();
  const load = countingLoader();
  let emptyings = 0;
  const builder = CacheBuilder.newBuilder().removalListener(({ key }) => {
    if (key === 'marker') mark();
  });
  const options = { ...(await connect(redis.proxy.url)), timeout: state.timeout ?? '20s' };
  const cache = openRedis({ ...options, prefix: 'p' }, load, builder);
  const mark = () => (emptyings++, setImmediate(() => isOver || cache.local.put('marker', 1)));
  let isOver = false;
  onTestFinished(() => void (isOver = true));
  await eventually(() => succeeds(cache.put('remote', 'in Redis'))).toBe(true);
  await eventually(() => redis.admin.send('PUBSUB', 'NUMSUB', 'p:tc')).toEqual(['p:tc', 1]);
  cache.local.invalidate('remote');
  cache.local.put('marker', 1);

  await state.enter(redis);
  const [startMs, connectionsBefore] = [performance.now(), redis.proxy.accepted];
  await expect(cache.put('refused', 0)).rejects.toThrow(state.reason);
  for (const round of range(rounds)) {
    for (const key of range(10)) await cache.get(key);
    await Promise.all(range(5).map((i) => cache.get(`cold ${round} ${i}`)));
    if (!state.timeout) await expect(cache.put('refused', 1)).rejects.toMatchObject(UNAVAILABLE);
    await sleep(40);
  }
  const seconds = (performance.now() - startMs) / 1000;
  expect(load.keys.filter((key) => typeof key === 'number')).toEqual(range(10));
  expect(await cache.get('remote', () => 'loaded')).toBe(state.isReadable ? 'in Redis' : 'loaded');
  expect(emptyings).toBe(0);
  expect(cache.errors[0]).toMatchObject(UNAVAILABLE);
  expect(cache.errors.length).toBeLessThanOrEqual(3 + seconds / 2);
  expect(redis.proxy.accepted - connectionsBefore).toBeLessThanOrEqual(20 + seconds * 7);

  await state.leave(redis);
  const other = openRedis({ url: redis.url, prefix: 'p' });
  await eventually(() => succeeds(other.put('later', 0))).toBe(true);
  let fresh = 0;
  const isShared = async (key) => (await cache.get(key)) === (await other.getIfPresent(key));
  await eventually(() => isShared(`fresh ${fresh++}`)).toBe(true);
  for (const value of [1, 2]) {
    await other.put('later', value);
    await eventually(() => cache.get('later')).toBe(value);
  }
  expect(emptyings).toBeLessThanOrEqual(state.isCut ? 1 : 0);
  if (!state.isCut) expect(await cache.get(0)).toBe('0#1');
}

/** Demotes the server, and moves its address to another. `connect` is as above. */
export async function expectToFollowPrimary(connect) {
  const [old, primary] = [await startTroubledRedis(), await forThisTest(startRedis())];
  const a = openRedis({ ...(await connect(old.proxy.url)), prefix: 'p' });
  const b = openRedis({ url: primary.url, prefix: 'p' });
  await a.put('k', 0);
  await STATES['read-only'].enter(old);
  await expect(a.put('l', 0)).rejects.toThrow(/READONLY/);
  old.proxy.targetPort = primary.port;
  await eventually(() => succeeds(a.put('l', 1))).toBe(true);
  expect(await b.getIfPresent('l')).toBe(1);
  for (const value of [1, 2]) {
    await b.put('k', value);
    await eventually(() => a.getIfPresent('k')).toBe(value);
  }
}
