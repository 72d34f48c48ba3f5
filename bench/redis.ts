// A Redis on the same machine as the peer: the usual way to share a cache.

import { createClient } from 'redis';
import { fill, sharedBuilder } from './lib/contenders.js';
import { formatTime } from './lib/format.js';
import { type Contender, type RaceOptions, race } from './lib/measure.js';
import { startRedis } from './lib/redis-server.js';
import { progress } from './lib/settings.js';
import type { Outcome } from './lib/table.js';
import { makeKeys, makeObject, makeString, zipfSequence } from './lib/workload.js';

const TITLE = 'Against a local Redis, at 1,000 keys';
const KEY_COUNT = 1000;
const PIPELINE_DEPTH = 100;

type Send = (key: string) => Promise<unknown>;

/** Two ways to use Redis: awaiting each command, and keeping many in flight. */
function redisContenders(send: Send): Record<string, Contender<string>> {
  let inFlight: Promise<unknown>[] = [];
  const drain = async () => {
    const replies = await Promise.all(inFlight);
    inFlight = [];
    return replies.includes(null) ? undefined : true;
  };
  const sendPipelined = (key: string) => inFlight.push(send(key)) < PIPELINE_DEPTH || drain();
  return {
    'one at a time': { call: send, awaited: true },
    [`${PIPELINE_DEPTH} in flight`]: { call: sendPipelined, awaited: true, settle: drain },
  };
}

export default async function redis(): Promise<Outcome[]> {
  const server = await startRedis();
  if (!server) return [{ title: TITLE, skipped: 'redis-server is not installed' }];
  // A timer for each command is the client's default, and slows it down.
  const client = await createClient({ url: server.url, commandOptions: { timeout: 0 } }).connect();
  const keys = makeKeys(KEY_COUNT);
  const sequence = zipfSequence(keys);
  const cache = sharedBuilder(KEY_COUNT).build();
  const rows: string[][] = [];

  async function compare(
    work: string,
    ours: Contender<string>,
    send: Send,
    options?: RaceOptions,
  ): Promise<void> {
    progress(work);
    const contenders: Record<string, Contender<string>> = {
      threadcache: ours,
      ...redisContenders(send),
    };
    const { threadcache: ourNs, ...ways } = await race(contenders, sequence, options);
    rows.push([work, ...[ourNs, ...Object.values(ways)].map(formatTime)]);
  }

  fill(cache, keys, makeString);
  await client.mSet(keys.map((key, index): [string, string] => [key, makeString(index)]));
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
  await client.mSet(
    keys.map((key, index): [string, string] => [key, JSON.stringify(makeObject(index))]),
  );
  await compare(
    'Object hit',
    (key) => cache.getIfPresent(key),
    (key) => client.get(key).then((json) => JSON.parse(json as string)),
  );

  await client.close();
  server.stop();
  const columns = ['Work', 'threadcache', 'Redis', `Redis, ${PIPELINE_DEPTH} in flight`];
  return [{ title: TITLE, columns, rows }];
}
