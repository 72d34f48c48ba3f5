import { execFile, fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { Worker } from 'node:worker_threads';
import { createClient, RESP_TYPES } from 'redis';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { tiered } from 'threadcache/tiered';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { startProxy, startRedis } from '../support/servers.js';

const PEER = new URL('fixtures/peer.js', import.meta.url);

export const unique = () => randomUUID();
export const range = (length) => Array.from({ length }, (_, i) => i);

/** `expect`, for something that another process or thread is about to bring about. */
export const eventually = (read) => expect.poll(read, { timeout: 15_000, interval: 10 });

export const succeeds = (promise) =>
  promise.then(
    () => true,
    () => false,
  );

/** A loader that waits to be told its result. `started` resolves when it has been called. */
export function gatedLoader() {
  let onStarted, finish, fail;
  const started = new Promise((resolve) => (onStarted = resolve));
  const result = new Promise((resolve, reject) => ([finish, fail] = [resolve, reject]));
  return { started, finish, fail, load: () => (onStarted(), result) };
}

/** A loader that records its keys, and gives a new value each time. */
export function countingLoader() {
  const load = (key) => `${key}#${load.keys.push(key)}`;
  load.keys = [];
  return load;
}

/**
 * A tiered cache for one test, with what went to `onError` in `errors`. Unless `builder` shares it,
 * it has memory and a subscription of its own, as in another process.
 */
export function openTiered(tier, loader?, builder = CacheBuilder.newBuilder()) {
  const errors = [];
  const cache = tiered(
    builder.onError((error) => errors.push(error)),
    tier,
    loader,
  );
  onTestFinished(() => cache.close());
  return Object.assign(cache, { errors });
}

/** The default timeout is generous, so that a busy machine is not taken for an outage. */
export function openRedis(options, loader?, builder?) {
  return openTiered(redisTier({ timeout: '20s', ...options }), loader, builder);
}

export const CLIENT_VERSIONS = [4, 5, 6];

async function connectOwn(version, create, options) {
  const library = await import({ 4: 'redis4', 5: 'redis5', 6: 'redis' }[version]);
  const client = library[create](options).on('error', () => {});
  await client.connect();
  onTestFinished(() => (version === 4 ? client.disconnect().catch(() => {}) : client.destroy()));
  return { client };
}

/** A user's connected client, as the option of a tier. */
export const ownClient = (version, options) => connectOwn(version, 'createClient', options);
export const ownCluster = (version, options) => connectOwn(version, 'createCluster', options);

/** A client for looking behind the cache's back. It reads bytes. */
export async function connectAdmin(url) {
  const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } });
  await client.on('error', () => {}).connect();
  const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer };
  return {
    bytes: (...command) => client.sendCommand(command, { typeMapping }),
    send: (...command) => client.sendCommand(command),
    keysOf: async (prefix) => (await client.keys('*')).filter((key) => key.startsWith(prefix)),
    close: () => client.destroy(),
  };
}

/** One Redis for the enclosing suite. */
export function useRedis() {
  const redis = {};
  beforeAll(async () => {
    Object.assign(redis, await startRedis());
    redis.admin = await connectAdmin(redis.url);
  });
  afterAll(async () => {
    redis.admin.close();
    await redis.stop();
  });
  return redis;
}

/** Awaits a server's start, and stops it when the test ends. */
export async function forThisTest(starting) {
  const server = await starting;
  onTestFinished(() => server.stop());
  return server;
}

export const proxyFor = (redis) => forThisTest(startProxy(redis.port));

/** Starts `fixtures/peer.js` as a 'process' or a 'thread'. `ask` runs one of its commands. */
export function startPeer(kind) {
  const peer =
    kind === 'thread' ? new Worker(PEER) : fork(PEER, { serialization: 'advanced', execArgv: [] });
  const exited = once(peer, 'exit');
  const waiting = new Map();
  peer.on('message', (reply) => waiting.get(reply.id)(reply));
  return {
    async ask(command, ...args) {
      const id = waiting.size;
      const replied = new Promise((resolve) => waiting.set(id, resolve));
      peer[kind === 'thread' ? 'postMessage' : 'send']({ id, command, args });
      const reply = await replied;
      if ('error' in reply) throw reply.error;
      return reply.result;
    },
    async stop() {
      if (kind === 'thread') await peer.terminate();
      else peer.kill('SIGKILL');
      await exited;
    },
  };
}

/** 3 processes of 2 threads each ask for the same 200 keys at once. */
export async function expectOneLoadPerKey(tierOptions) {
  const env = { ...process.env, TIER: JSON.stringify(tierOptions) };
  const script = new URL('fixtures/crowd.js', import.meta.url);
  const children = range(3).map(() => fork(script, { env, execArgv: [] }));
  onTestFinished(() => children.forEach((child) => child.kill('SIGKILL')));
  const replies = () => Promise.all(children.map(async (one) => (await once(one, 'message'))[0]));
  await replies();
  const keys = range(200);
  children.forEach((child) => child.send(keys));
  const threads = (await replies()).flat();

  expect(threads).toHaveLength(6);
  expect(threads.flatMap(({ loadedKeys }) => loadedKeys).sort((a, b) => a - b)).toEqual(keys);
  expect(threads[0].values.map(({ key }) => key)).toEqual(keys);
  for (const { values } of threads) expect(values).toEqual(threads[0].values);
}

/** Runs an ES module's source in a new process, which has to end by itself. Returns its output. */
export async function runScript(source, env = {}) {
  const options = { env: { ...process.env, ...env }, timeout: 30_000 };
  const args = ['--input-type=module', '--eval', source];
  return (await promisify(execFile)(process.execPath, args, options)).stdout.trim();
}
