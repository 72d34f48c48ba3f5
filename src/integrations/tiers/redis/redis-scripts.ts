/**
 * The Lua that Redis runs. Each script touches one key, so it is atomic on a cluster too. That key
 * is a hash of up to six fields:
 *
 *   value, stamp, expires   the record, an id of its write, and its end in Unix ms, if it has one
 *   ticket, holder, until   while a load runs: who may store, who is loading, and the lease's end
 *
 * A lease that runs out passes to the next claimant, but the ticket stays. A load that was only slow
 * can therefore still store its value, and slow loads cannot keep overthrowing each other.
 */

import { createHash } from 'node:crypto';

/** The first item of a reply from `CLAIM`. */
export const ABSENT = 0;
export const FOUND = 1;
export const GRANTED = 2;
export const BUSY = 3;

/** How long a ticket outlives its lease. */
const TICKET_GRACE_MS = 600_000;

export interface Script {
  source: string;
  sha1: string;
}

function script(...parts: string[]): Script {
  const source = parts.join('').replace(/\n\s*/g, '\n');
  return { source, sha1: createHash('sha1').update(source).digest('hex') };
}

const PRELUDE = `
  local key, time = KEYS[1], redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)
  local kind = redis.call('TYPE', key).ok
  local isAlien = kind ~= 'hash' and kind ~= 'none'
  local function field(name) return kind == 'hash' and redis.call('HGET', key, name) end`;

/** The key must outlast the load, even if its value does not. */
const EXTEND_LEASE = `
  redis.call('HSET', key, 'until', now + leaseMs)
  local keyMs, keepMs = redis.call('PTTL', key), leaseMs + ${TICKET_GRACE_MS}
  if keyMs < keepMs and (keyMs >= 0 or redis.call('HEXISTS', key, 'value') == 0) then
    redis.call('PEXPIRE', key, keepMs)
  end`;

/** HSET is the first change, since Redis checks `maxmemory` only until a script has made one. */
const STORE = `
  if message ~= '' then redis.call('PUBLISH', channel, message) end
  if isAlien then redis.call('DEL', key) end
  redis.call('HSET', key, 'value', record, 'stamp', stamp)
  redis.call('HDEL', key, 'expires', 'ticket', 'holder', 'until')
  if ttlMs == '' then
    redis.call('PERSIST', key)
  else
    redis.call('HSET', key, 'expires', now + ttlMs)
    redis.call('PEXPIRE', key, ttlMs)
  end
  return 1`;

/** With an empty holder it only reads. A key of another type reads as an empty record. */
export const CLAIM = script(
  PRELUDE,
  `
  local refused, holder, leaseMs = ARGV[1], ARGV[2], tonumber(ARGV[3])
  local record = field('value') or (isAlien and '')
  local leftMs, expires = redis.call('PTTL', key), tonumber(field('expires'))
  if expires and (leftMs < 0 or expires - now < leftMs) then leftMs = math.max(expires - now, 0) end
  local stamp = record and leftMs ~= 0 and redis.sha1hex(field('stamp') or '')
  if stamp and refused ~= '*' and refused ~= stamp then return {${FOUND}, stamp, record, leftMs} end
  if holder == '' then return {${ABSENT}} end
  if (tonumber(field('until')) or 0) > now then return {${BUSY}, stamp or ''} end
  local ticket = field('ticket') or holder
  if isAlien then redis.call('DEL', key) end
  redis.call('HSET', key, 'ticket', ticket, 'holder', holder)`,
  EXTEND_LEASE,
  `
  return {${GRANTED}, ticket, stamp and record or nil}`,
);

export const RENEW = script(
  PRELUDE,
  `
  local holder, leaseMs = ARGV[1], tonumber(ARGV[2])
  if field('holder') ~= holder then return 0 end`,
  EXTEND_LEASE,
  `
  return 1`,
);

export const RELEASE = script(
  PRELUDE,
  `
  if field('holder') ~= ARGV[1] then return 0 end
  local expires = tonumber(field('expires'))
  redis.call('HDEL', key, 'ticket', 'holder', 'until')
  if expires then redis.call('PEXPIREAT', key, expires) end
  return 1`,
);

export const COMMIT = script(
  PRELUDE,
  `
  local record, stamp, ttlMs, channel, message, ticket = unpack(ARGV)
  if field('ticket') ~= ticket then return 0 end`,
  STORE,
);

export const PUT = script(
  PRELUDE,
  `
  local record, stamp, ttlMs, channel, message = unpack(ARGV)`,
  STORE,
);

export const REMOVE = script(`
  redis.call('PUBLISH', ARGV[1], ARGV[2])
  return redis.call('UNLINK', KEYS[1])`);
