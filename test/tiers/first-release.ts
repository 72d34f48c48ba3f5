// What a process of the first release does with Redis: its Lua word for word, and its rule for
// messages. It shares no code with src/, and must never change. Keys and values are Latin-1 text.

import { createHash, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { createClient } from 'redis';
import { onTestFinished } from 'vitest';
import scripts from './fixtures/first-release-scripts.json';
import { connectAdmin } from './helpers.js';

const [FOUND, GRANTED] = [1, 2];

const uniqueId = () => randomBytes(12).toString('base64url');
const bytesOf = (key) => Buffer.from(`${key}\x01`, 'latin1');

function recordOf(value) {
  const record = Buffer.from(`\x01\0\0\0\0\0${value}`, 'latin1');
  record.writeUInt32BE(crc32(Buffer.from(`\0${value}`, 'latin1')), 2);
  return record;
}

export async function openFirstRelease({ url, prefix }) {
  const [redis, subscriber] = [await connectAdmin(url), await createClient({ url }).connect()];
  onTestFinished(() => (redis.close(), subscriber.destroy()));
  const [local, origin, channel] = [new Map(), randomBytes(8), `${prefix}:tc`];

  const obey = (message) => {
    const isReadable = message[0] === 1 && (message[1] === 1 || message[1] === 2);
    if (isReadable && origin.equals(message.subarray(2, 10))) return;
    if (isReadable && message[1] === 1) local.delete(message.subarray(10, -1).toString('latin1'));
    else local.clear();
  };
  await subscriber.subscribe(channel, obey, true);

  const messageOf = (key) => Buffer.concat([Buffer.of(1, 1), origin, bytesOf(key)]);
  const run = (script, key, ...args) => {
    const name = createHash('sha256').update(bytesOf(key)).digest('base64url');
    return redis.bytes('EVAL', scripts[script].join('\n'), '1', `${prefix}:tc:${name}`, ...args);
  };

  return {
    local,
    /** Without `load` it only reads. Gives 'busy' while another process has the lease. */
    async get(key, load?) {
      if (local.has(key)) return local.get(key);
      const [state, ticket, record] = await run('CLAIM', key, '', load ? uniqueId() : '', '60000');
      if (state === FOUND) return local.set(key, record.subarray(6).toString('latin1')).get(key);
      if (state !== GRANTED) return load && 'busy';
      const value = await load();
      const isStored = await run('COMMIT', key, recordOf(value), uniqueId(), '', '', '', ticket);
      if (isStored) local.set(key, value);
      return value;
    },
    async put(key, value) {
      await run('PUT', key, recordOf(value), uniqueId(), '', channel, messageOf(key));
      local.set(key, value);
    },
    async invalidate(key) {
      await run('REMOVE', key, channel, messageOf(key));
      local.delete(key);
    },
  };
}
