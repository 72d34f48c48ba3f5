/**
 * The Lua for tags. As for entries, each script touches one key.
 *
 * A tag's key is a sorted set of listings. A score is `DOOMED`, or the entry's end in Unix ms, or for
 * an entry with no end `ENDLESS` plus the time when it was last audited.
 *
 * The log is a sorted set of the tags invalidated last, scored by a count. It starts with an empty
 * member, and knows of every invalidation above its lowest score.
 */

import { CLOCK, PRELUDE, script } from '../redis-scripts.js';

export const DOOMED = 0;
const ENDLESS = 2 ** 52;
/** Far longer than a write takes, since an audit would unlist one that has yet to be stored. */
const AUDIT_AFTER_MS = 10_000;
/** More than one, so that audits remove listings faster than writes add them. */
const AUDITS_PER_WRITE = 2;
const LOGGED_TAGS = 10_000;
/** How long the log is kept after a load has last begun. */
const LOG_TTL_MS = 86_400_000;

const SCORE_AT = `
  local function scoreAt(rank)
    return tonumber(redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2])
  end`;

const UNLIST_EXPIRED = `
  redis.call('ZREMRANGEBYSCORE', key, ${DOOMED + 1}, now)`;

const EXPIRE_WITH_LAST = `${UNLIST_EXPIRED}${SCORE_AT}
  local last = scoreAt(-1) or ${DOOMED}
  if last >= ${ENDLESS} then
    redis.call('PERSIST', key)
  elseif last > ${DOOMED} then
    redis.call('PEXPIREAT', key, last)
  end`;

const SET_END = `
  redis.call('ZADD', key, now + (tonumber(ARGV[2]) or ${ENDLESS}), ARGV[1])`;

/** Returns other listings, which the caller is to audit. */
export const LIST = script(
  CLOCK,
  SET_END,
  `
  local due = redis.call('ZRANGEBYSCORE', key, ${ENDLESS}, now + ${ENDLESS - AUDIT_AFTER_MS}, 'LIMIT', 0, ${AUDITS_PER_WRITE})
  for _, listing in ipairs(due) do redis.call('ZADD', key, now + ${ENDLESS}, listing) end`,
  EXPIRE_WITH_LAST,
  `
  return due`,
);

export const CONFIRM = script(
  CLOCK,
  `
  if (tonumber(redis.call('ZSCORE', key, ARGV[1])) or ${DOOMED}) == ${DOOMED} then return 0 end`,
  SET_END,
  EXPIRE_WITH_LAST,
  `
  return 1`,
);

export const UNLIST = script(
  CLOCK,
  `
  redis.call('ZREM', key, unpack(ARGV))`,
  EXPIRE_WITH_LAST,
);

/** It begins with a removal, so a full server runs it. */
export const DOOM = script(
  CLOCK,
  UNLIST_EXPIRED,
  `
  local listings = redis.call('ZRANGE', key, 0, ARGV[1] - 1)
  for _, listing in ipairs(listings) do redis.call('ZADD', key, ${DOOMED}, listing) end
  return listings`,
);

/** On an entry. */
export const STAMP = script(
  PRELUDE,
  `
  return field('stamp')`,
);

/** On an entry: removes it if it is still the write with this id, and then returns its stamp. */
export const DISCARD = script(
  PRELUDE,
  `
  local id, channel, message = unpack(ARGV)
  local stamp = field('stamp')
  if not stamp or string.sub(stamp, 1, #id) ~= id then return false end
  if message then redis.call('PUBLISH', channel, message) end
  redis.call('UNLINK', key)
  return stamp`,
);

/** A new log counts from the time in microseconds, and so starts above any mark of a lost one. */
export const MARK = script(
  CLOCK,
  SCORE_AT,
  `
  if not scoreAt(-1) then redis.call('ZADD', key, time[1] * 1000000 + time[2], '') end
  redis.call('PEXPIRE', key, ${LOG_TTL_MS})
  return scoreAt(-1)`,
);

/** With no log, no load has a mark. It begins with a removal, so a full server runs it. */
export const LOG = script(
  CLOCK,
  SCORE_AT,
  `
  local count = scoreAt(-1)
  if not count then return end
  redis.call('ZREM', key, unpack(ARGV))
  for i, tag in ipairs(ARGV) do redis.call('ZADD', key, count + i, tag) end
  redis.call('ZREMRANGEBYRANK', key, 0, ${-LOGGED_TAGS - 2})`,
);

export const IS_LOGGED_SINCE = script(
  CLOCK,
  SCORE_AT,
  `
  local mark = tonumber(ARGV[1])
  if (scoreAt(0) or math.huge) > mark then return 1 end
  for i = 2, #ARGV do
    if (tonumber(redis.call('ZSCORE', key, ARGV[i])) or 0) > mark then return 1 end
  end
  return 0`,
);

/** Through the log's server, as a script, since every command is routed by a key. */
export const ANNOUNCE = script(`
  return redis.call('PUBLISH', ARGV[1], ARGV[2])`);
