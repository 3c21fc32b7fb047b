/*
 * What Redis holds for one debounce key, and the Lua functions that every script starts with.
 *
 *   state  a hash:
 *            rank             the highest rank of a job that is stored or has started
 *            queue, base, id  where the latest stored job is
 *            lock, token      BullMQ's lock on the job that started last
 *            in:<base>        one for each queue that has had a job of the key
 *   ranks  a sorted set of recent job ids, so that a job which is added again keeps its rank
 *   open   a set of the ids of the jobs that are in Redis. Even a finished one can be retried
 *   index  shared by all debounce keys: those with open jobs, by when each is to be reviewed
 *
 * A "base" is the start of a queue's Redis keys, such as `bull:nest-hooks:`.
 *
 * Only `state` stops a replaced job from running, so it must last while any job is open. Apps of
 * an earlier release use the same keys, but write neither the index nor the `in:` fields.
 */

const HOUR = 60 * 60 * 1000;
const DAY = 24 * HOUR;

/** How long the keys outlive their last job, for the outbox to deliver an older one again. */
const KEPT_WHEN_DONE = HOUR;

/** How long the keys of open jobs last if no worker reviews them, as when the app is gone for good. */
const KEPT_WHILE_OPEN = 30 * DAY;

/** The time between two reviews of one debounce key. */
const REVIEW_INTERVAL = DAY;

/** How many Redis keys a script gets. */
export const NUMBER_OF_KEYS = 4;

/** The end of the index's Redis key. No debounce key is the same, as those are hexadecimal. */
export const INDEX = 'index';

/** What every script gets before its own arguments. `PRELUDE` names them in the same order. */
export function commonArguments(prefix: string, key: string): (string | number)[] {
  const state = prefix + key;
  return [state, `${state}:ranks`, `${state}:open`, prefix + INDEX, key, Date.now()];
}

const PRELUDE = `
local state, ranks, open, index = unpack(KEYS)
local key, now = ARGV[1], tonumber(ARGV[2])
local KEPT_WHEN_DONE, KEPT_WHILE_OPEN = ${KEPT_WHEN_DONE}, ${KEPT_WHILE_OPEN}

-- Redis refuses the exponent with which Lua writes a large number.
local function whole(number)
  return string.format('%.0f', number)
end

local function latestRank()
  return tonumber(redis.call('HGET', state, 'rank')) or 0
end

local function isStored(base, id)
  return redis.call('EXISTS', base .. id) == 1
end

local function nextReview()
  return whole(now + ${REVIEW_INTERVAL})
end

local function expireIn(ms)
  for _, name in ipairs({ state, ranks, open }) do redis.call('PEXPIRE', name, whole(ms)) end
end

local function keepAtLeast(ms)
  expireIn(math.max(ms, redis.call('PTTL', state), redis.call('PTTL', ranks)))
end

-- Keeps the keys for a job that is due after this delay, and has them reviewed meanwhile.
local function keepWhileOpen(delay)
  local ms = delay + KEPT_WHILE_OPEN
  keepAtLeast(ms)
  redis.call('ZADD', index, 'NX', nextReview(), key)
  if redis.call('PTTL', index) < ms then redis.call('PEXPIRE', index, whole(ms)) end
end

local function addOpenJob(base, id, delay)
  redis.call('SADD', open, id)
  redis.call('HSET', state, 'in:' .. base, 1)
  keepWhileOpen(delay)
end

local function hasOpenJobs()
  return redis.call('EXISTS', open) == 1
end

local function letExpire()
  expireIn(KEPT_WHEN_DONE)
  redis.call('ZREM', index, key)
end
`;

/** A whole script. `parameters` names its own arguments, which are all strings. */
export function script(parameters: string, body: string): string {
  return `${PRELUDE}
local function main(${parameters})${body}end
return main(unpack(ARGV, 3))`;
}
