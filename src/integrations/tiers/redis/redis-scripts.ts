/**
 * The Lua that Redis runs. Each script touches one key, so it is atomic on a cluster too. That key
 * is a hash of up to six fields:
 *
 *   value, stamp, expires   the record, its write's id and tags, and its end in Unix ms, if any
 *   ticket, holder, until   while a load runs: the commit token, who is loading, and the lease's end
 *
 * A lease that runs out passes to the next claimant, but the token stays. A load that was only slow
 * can therefore still store its value, and slow loads cannot keep overthrowing each other.
 */

import { createHash } from 'node:crypto';

/** The first item of a reply from `CLAIM`. */
export const ABSENT = 0;
export const FOUND = 1;
export const GRANTED = 2;
export const BUSY = 3;

/** How long a commit token outlives its lease. */
const COMMIT_TOKEN_GRACE_MS = 600_000;

/** About 3,000 years. A longer life counts as endless, and so stays exact in Lua's numbers. */
const LONGEST_TTL_MS = 1e14;

/** A lifetime as scripts take it, which is empty for an endless one. */
export function ttlArgument(ttlMs: number): string {
  return ttlMs > LONGEST_TTL_MS ? '' : String(Math.ceil(ttlMs));
}

export interface Script {
  source: string;
  sha1: string;
}

export function script(...parts: string[]): Script {
  const source = parts.join('').replace(/\n\s*/g, '\n');
  return { source, sha1: createHash('sha1').update(source).digest('hex') };
}

export const CLOCK = `
  local key, time = KEYS[1], redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

export const PRELUDE = `${CLOCK}
  local kind = redis.call('TYPE', key).ok
  local isAlien = kind ~= 'hash' and kind ~= 'none'
  local function field(name) return kind == 'hash' and redis.call('HGET', key, name) end`;

/** The key must outlast the load, even if its value does not. */
const EXTEND_LEASE = `
  redis.call('HSET', key, 'until', now + leaseMs)
  local keyMs, keepMs = redis.call('PTTL', key), leaseMs + ${COMMIT_TOKEN_GRACE_MS}
  if keyMs < keepMs and (keyMs >= 0 or redis.call('HEXISTS', key, 'value') == 0) then
    redis.call('PEXPIRE', key, keepMs)
  end`;

/**
 * Returns the stamp that it replaced. HSET is the first change, since Redis checks `maxmemory` only
 * until a script has made one.
 */
const STORE = `
  local replaced = field('stamp') or ''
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
  return replaced`;

/** With an empty holder it only reads. A key of another type reads as an empty record. */
export const CLAIM = script(
  PRELUDE,
  `
  local refused, holder, leaseMs = ARGV[1], ARGV[2], tonumber(ARGV[3])
  local record = field('value') or (isAlien and '')
  local leftMs, expires = redis.call('PTTL', key), tonumber(field('expires'))
  if expires and (leftMs < 0 or expires - now < leftMs) then leftMs = math.max(expires - now, 0) end
  local stamp = field('stamp') or ''
  local digest = record and leftMs ~= 0 and redis.sha1hex(stamp)
  if digest and refused ~= '*' and refused ~= digest then
    return {${FOUND}, digest, record, leftMs, stamp}
  end
  if holder == '' then return {${ABSENT}} end
  if (tonumber(field('until')) or 0) > now then return {${BUSY}, digest or ''} end
  local commitToken = field('ticket') or holder
  if isAlien then redis.call('DEL', key) end
  redis.call('HSET', key, 'ticket', commitToken, 'holder', holder)`,
  EXTEND_LEASE,
  `
  return digest and {${GRANTED}, commitToken, record, leftMs, stamp} or {${GRANTED}, commitToken}`,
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
  local record, stamp, ttlMs, channel, message, commitToken = unpack(ARGV)
  if field('ticket') ~= commitToken then return false end`,
  STORE,
);

export const PUT = script(
  PRELUDE,
  `
  local record, stamp, ttlMs, channel, message = unpack(ARGV)`,
  STORE,
);

export const PROBE_READ = script(
  PRELUDE,
  `
  return redis.call('PTTL', key)`,
);

/** Leaves the key as it was. Redis looks at a key's type only once it has allowed the write. */
export const PROBE_WRITE = script(
  PRELUDE,
  `
  local reply = redis.pcall('HSET', key, 'probe', '')
  if type(reply) == 'number' then return redis.call('HDEL', key, 'probe') end
  return string.find(reply.err, 'WRONGTYPE') or reply`,
);

/** Returns the stamp that it removed. */
export const REMOVE = script(
  PRELUDE,
  `
  local removed = field('stamp')
  redis.call('PUBLISH', ARGV[1], ARGV[2])
  redis.call('UNLINK', key)
  return removed`,
);
