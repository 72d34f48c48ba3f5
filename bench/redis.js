// A Redis on the same machine as the peer: the usual way to share a cache.

import { createClient } from 'redis';
import { fill, sharedBuilder } from './lib/contenders.js';
import { compareTimes, formatTime } from './lib/format.js';
import { race } from './lib/measure.js';
import { startRedis } from './lib/redis-server.js';
import { progress } from './lib/settings.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

const TITLE = 'Against a local Redis, at 1,000 keys';
const KEY_COUNT = 1000;
const PIPELINE_DEPTH = 100;

/** Two ways to use Redis: awaiting each command, and keeping many in flight. */
function redisContenders(send) {
  let inFlight = [];
  const drain = async () => {
    const replies = await Promise.all(inFlight);
    inFlight = [];
    return replies.includes(null) ? undefined : true;
  };
  const sendPipelined = (key) => inFlight.push(send(key)) < PIPELINE_DEPTH || drain();
  return {
    'one at a time': { call: send, awaited: true },
    [`${PIPELINE_DEPTH} in flight`]: { call: sendPipelined, awaited: true, settle: drain },
  };
}

export default async function redis() {
  const server = await startRedis();
  if (!server) return [{ title: TITLE, skipped: 'redis-server is not installed' }];
  // A timer for each command is the client's default, and slows it down.
  const client = await createClient({ url: server.url, commandOptions: { timeout: 0 } }).connect();
  const keys = makeKeys(KEY_COUNT);
  const sequence = zipfSequence(keys);
  const cache = sharedBuilder(KEY_COUNT).build();
  const rows = [];

  async function compare(work, ours, send, options) {
    progress(work);
    const contenders = { threadcache: ours, ...redisContenders(send) };
    const { threadcache: ourNs, ...ways } = await race(contenders, sequence, options);
    for (const [way, ns] of Object.entries(ways)) {
      rows.push([work, formatTime(ourNs), way, formatTime(ns), compareTimes(ourNs, ns)]);
    }
  }

  fill(cache, keys, makeString);
  await client.mSet(keys.map((key, index) => [key, makeString(index)]));
  await compare(
    'String hit',
    (key) => cache.getIfPresent(key),
    (key) => client.get(key),
  );

  const value = makeString(0);
  await compare(
    'String `put`',
    (key) => cache.put(key, value),
    (key) => client.set(key, value),
    { returnsNothing: true },
  );

  fill(cache, keys, makeObject);
  await client.mSet(keys.map((key, index) => [key, JSON.stringify(makeObject(index))]));
  await compare(
    'Object hit',
    (key) => cache.getIfPresent(key),
    (key) => client.get(key).then(JSON.parse),
  );

  await client.close();
  server.stop();
  return [
    { title: TITLE, columns: ['Work', 'threadcache', 'Redis commands', 'Redis', 'Ratio'], rows },
  ];
}
