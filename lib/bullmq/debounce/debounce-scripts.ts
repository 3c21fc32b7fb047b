/*
 * The Lua behind `Debounces`. Each script gets the three Redis keys of one debounce key:
 *
 *   state  a hash: the rank and place of the latest stored job, and the lock of the last to start
 *   ranks  a sorted set of recent job ids, so that a job which is added again keeps its rank
 *   open   a set of the ids of the jobs that may yet start, be it by a retry from the failed set
 */

const HOUR = 60 * 60 * 1000;

/** How long the keys outlive their last job, for the outbox to deliver an older one again. */
const KEPT_WHEN_DONE = HOUR;

/** How long past its due time a job is waited for. It may have been deleted, with nobody told. */
const KEPT_WHILE_OPEN = 30 * 24 * HOUR;

/** Beyond this many ids, those that are older than `KEPT_WHEN_DONE` are forgotten. */
const RANKS_KEPT = 1000;

const COMMON = `
local state, ranks, open, id = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
local latest = tonumber(redis.call('HGET', state, 'rank')) or 0

local function expireIn(ms)
  for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, string.format('%.0f', ms)) end
end

local function keepFor(ms)
  expireIn(math.max(ms, redis.call('PTTL', state), redis.call('PTTL', ranks)))
end

local function close(jobId)
  redis.call('SREM', open, jobId)
  if redis.call('EXISTS', open) == 0 then expireIn(${KEPT_WHEN_DONE}) end
end
`;

/** Gives the job's rank, or 0 if it was added before and has been replaced since. */
const rank = `${COMMON}
local now, delay = tonumber(ARGV[2]), tonumber(ARGV[3])
local rank = tonumber(redis.call('ZSCORE', ranks, id))
if rank and rank < latest then return 0 end
if not rank then
  local highest = tonumber(redis.call('ZREVRANGE', ranks, 0, 0, 'WITHSCORES')[2]) or 0
  -- Counting on from the time puts it above a job that has outlived these keys.
  rank = math.max(now, highest + 1, latest + 1)
  redis.call('ZADD', ranks, rank, id)
  local spare = redis.call('ZCARD', ranks) - ${RANKS_KEPT}
  local old = math.min(spare, redis.call('ZCOUNT', ranks, 0, now - ${KEPT_WHEN_DONE}))
  if old > 0 then redis.call('ZREMRANGEBYRANK', ranks, 0, old - 1) end
end
redis.call('SADD', open, id)
keepFor(delay + ${KEPT_WHILE_OPEN})
return rank
`;

/** Makes a stored job the latest. Gives the queue and id of the one it replaces, if that is delayed. */
const replace = `${COMMON}
local rank, queue, base = tonumber(ARGV[2]), ARGV[3], ARGV[4]
local old = { queue, id, base }
local stored = redis.call('HMGET', state, 'queue', 'id', 'base')
if rank >= latest then
  old = stored
  redis.call('HSET', state, 'rank', rank, 'queue', queue, 'id', id, 'base', base)
  keepFor(${KEPT_WHEN_DONE})
  if old[2] == id then return nil end
end
if not (old[2] and redis.call('ZSCORE', old[3] .. 'delayed', old[2])) then return nil end
close(old[2])
return { old[1], old[2] }
`;

/** The key is taken for as long as BullMQ's lock on the job is, so a dead worker frees both. */
const claim = `${COMMON}
local rank, job, token = tonumber(ARGV[2]), ARGV[3], ARGV[4]
local lock = job .. ':lock'
if rank < latest then
  close(id)
  return 'replaced'
end
if redis.call('GET', lock) ~= token then return 'busy' end

local holder = redis.call('HMGET', state, 'lock', 'token')
local isBusy = holder[1] and holder[1] ~= lock and redis.call('GET', holder[1]) == holder[2]
redis.call('HSET', state, 'rank', rank)
if isBusy then
  -- Waiting for the key is no start, and must not count towards maxStartedAttempts.
  if redis.call('HEXISTS', job, 'ats') == 1 then redis.call('HINCRBY', job, 'ats', -1) end
else
  redis.call('HSET', state, 'lock', lock, 'token', token)
end
redis.call('SADD', open, id)
keepFor(${KEPT_WHILE_OPEN})
return isBusy and 'busy' or 'claimed'
`;

/** Ends a job that has succeeded or has been replaced. Gives 1 if it has ended it. */
const finish = `${COMMON}
local rank, hasSucceeded = tonumber(ARGV[2]), ARGV[3] == '1'
if rank >= latest and not hasSucceeded then return 0 end
close(id)
return 1
`;

export const DEBOUNCE_SCRIPTS = { rank, replace, claim, finish };
