/*
 * The Lua behind `Debounces`. Each script gets the three Redis keys of one debounce key, and the
 * index that all debounce keys share:
 *
 *   state  a hash: the rank and place of the latest stored job, the lock of the last to start, and
 *          a field `in:<base>` for each queue that has had one of the jobs
 *   ranks  a sorted set of recent job ids, so that a job which is added again keeps its rank
 *   open   a set of the ids of the jobs that are in Redis. Even a finished one can be retried
 *   index  a sorted set of the debounce keys that have open jobs, by when each is to be reviewed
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

/** Beyond this many ids, those that are older than `KEPT_WHEN_DONE` are forgotten. */
const RANKS_KEPT = 1000;

/** How many items a script looks at in one call, so that it never holds Redis up. */
const PAGE = 500;

const COMMON = `
local state, ranks, open, index = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local key, now = ARGV[1], tonumber(ARGV[2])
local latest = tonumber(redis.call('HGET', state, 'rank')) or 0

local function whole(number)
  return string.format('%.0f', number)
end

local function expireIn(ms)
  for _, name in ipairs({ state, ranks, open }) do redis.call('PEXPIRE', name, whole(ms)) end
end

local function keepFor(ms)
  expireIn(math.max(ms, redis.call('PTTL', state), redis.call('PTTL', ranks)))
end

local function keepOpenFor(ms)
  keepFor(ms)
  redis.call('ZADD', index, 'NX', whole(now + ${REVIEW_INTERVAL}), key)
  if redis.call('PTTL', index) < ms then redis.call('PEXPIRE', index, whole(ms)) end
end

local function addOpenJob(id, base, delay)
  redis.call('SADD', open, id)
  redis.call('HSET', state, 'in:' .. base, 1)
  keepOpenFor(delay + ${KEPT_WHILE_OPEN})
end

local function expireIfDone()
  if redis.call('EXISTS', open) == 1 then return false end
  expireIn(${KEPT_WHEN_DONE})
  redis.call('ZREM', index, key)
  return true
end
`;

/** Gives the job's rank, or 0 if it was added before and has been replaced since. */
const rank = `${COMMON}
local id, base, delay = ARGV[3], ARGV[4], tonumber(ARGV[5])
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
addOpenJob(id, base, delay)
return rank
`;

/** Makes a stored job the latest. Gives the queue and id of the one it replaces, if that is delayed. */
const replace = `${COMMON}
local id, base, rank, queue = ARGV[3], ARGV[4], tonumber(ARGV[5]), ARGV[6]
-- A review that came between the ranking and the storing has taken the job for deleted.
if redis.call('SISMEMBER', open, id) == 0 and redis.call('EXISTS', base .. id) == 1 then
  addOpenJob(id, base, 0)
end

local oldQueue, oldId, oldBase = queue, id, base
if rank >= latest then
  oldQueue, oldId, oldBase = unpack(redis.call('HMGET', state, 'queue', 'id', 'base'))
  redis.call('HSET', state, 'rank', rank, 'queue', queue, 'id', id, 'base', base)
  keepFor(${KEPT_WHEN_DONE})
  if oldId == id then return nil end
end
if not (oldId and redis.call('ZSCORE', oldBase .. 'delayed', oldId)) then return nil end
return { oldQueue, oldId }
`;

/** The key is taken for as long as BullMQ's lock on the job is, so a dead worker frees both. */
const claim = `${COMMON}
local id, base, rank, token = ARGV[3], ARGV[4], tonumber(ARGV[5]), ARGV[6]
local job = base .. id
local lock = job .. ':lock'
if rank < latest then return 'replaced' end
if redis.call('GET', lock) ~= token then return 'busy' end

local heldLock, heldToken = unpack(redis.call('HMGET', state, 'lock', 'token'))
local isBusy = heldLock and heldLock ~= lock and redis.call('GET', heldLock) == heldToken
redis.call('HSET', state, 'rank', rank)
if isBusy then
  -- Waiting for the key is no start, and must not count towards maxStartedAttempts.
  if redis.call('HEXISTS', job, 'ats') == 1 then redis.call('HINCRBY', job, 'ats', -1) end
else
  redis.call('HSET', state, 'lock', lock, 'token', token)
end
addOpenJob(id, base, 0)
return isBusy and 'busy' or 'claimed'
`;

/** Gives 1 if a job of a higher rank is stored or has started. */
const isReplaced = `${COMMON}
return tonumber(ARGV[3]) < latest and 1 or 0
`;

/** Takes a job out of `open`, if it is no longer in Redis. */
const forget = `${COMMON}
local id, base = ARGV[3], ARGV[4]
if redis.call('EXISTS', base .. id) == 1 then return end
redis.call('SREM', open, id)
expireIfDone()
`;

/**
 * Takes one page of deleted jobs out of `open`, and gives the next cursor. After the last page, the
 * keys are renewed or left to expire. Those of an obliterated queue are deleted at once.
 */
const review = `${COMMON}
local cursor, obliterated = ARGV[3], ARGV[4]

local used = {}
for _, field in ipairs(redis.call('HKEYS', state)) do
  if field == 'base' then used[redis.call('HGET', state, field)] = true end
  if string.sub(field, 1, 3) == 'in:' then used[string.sub(field, 4)] = true end
end
-- The app's own queues too, for the jobs of an earlier release.
local bases = { unpack(ARGV, 5) }
for base in pairs(used) do table.insert(bases, base) end

local function isStored(id)
  for _, base in ipairs(bases) do
    if redis.call('EXISTS', base .. id) == 1 then return true end
  end
  return false
end

local nextCursor, ids = unpack(redis.call('SSCAN', open, cursor, 'COUNT', ${PAGE}))
for _, id in ipairs(ids) do
  if not isStored(id) then redis.call('SREM', open, id) end
end
if nextCursor ~= '0' then return nextCursor end

if not expireIfDone() then
  redis.call('ZADD', index, whole(now + ${REVIEW_INTERVAL}), key)
  keepOpenFor(${KEPT_WHILE_OPEN})
elseif used[obliterated] or (obliterated ~= '' and next(used) == nil) then
  redis.call('DEL', state, ranks, open)
end
return '0'
`;

/** Gives one page of the debounce keys that are due for a review. */
const due = `
return redis.call('ZRANGEBYSCORE', KEYS[4], '-inf', ARGV[2], 'LIMIT', 0, ${PAGE})
`;

/** `SCAN` as a script, because a cluster's client then sends it to the node that has our keys. */
const scan = `
return redis.call('SCAN', ARGV[3], 'MATCH', ARGV[4], 'COUNT', ${PAGE})
`;

export const DEBOUNCE_SCRIPTS = { rank, replace, claim, isReplaced, forget, review, due, scan };
