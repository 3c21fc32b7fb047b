/*
 * The scripts that a debounced job meets, in this order. `key-state.ts` says what they keep.
 *
 *   the producer  `rank`, then BullMQ stores the job, then `replace`
 *   a worker      `claim` before each attempt, and `isReplaced` before it schedules another
 *   either        `forget`, once the job is removed
 */
import { script } from './key-state.js';

/** Beyond this many ids, those that are older than `KEPT_WHEN_DONE` are forgotten. */
const RANKS_KEPT = 1000;

/** Gives the job's rank, or 0 if it was added before and has been replaced since. */
const rank = script(
  'id, base, delay',
  `
  local function newRank()
    local highest = tonumber(redis.call('ZREVRANGE', ranks, 0, 0, 'WITHSCORES')[2]) or 0
    -- Counting on from the time puts it above a job that has outlived these keys.
    return math.max(now, highest + 1, latestRank() + 1)
  end

  local function trimRanks()
    local spare = redis.call('ZCARD', ranks) - ${RANKS_KEPT}
    local old = redis.call('ZCOUNT', ranks, 0, now - KEPT_WHEN_DONE)
    local count = math.min(spare, old)
    if count > 0 then redis.call('ZREMRANGEBYRANK', ranks, 0, count - 1) end
  end

  local rank = tonumber(redis.call('ZSCORE', ranks, id))
  if not rank then
    rank = newRank()
    redis.call('ZADD', ranks, rank, id)
    trimRanks()
  elseif rank < latestRank() then
    return 0
  end
  addOpenJob(base, id, tonumber(delay))
  return rank
`,
);

/**
 * Makes a stored job the latest, unless a newer one was stored first. Gives the queue and the id of
 * whichever of the two has lost, if that one is delayed.
 */
const replace = script(
  'id, base, rank, queue',
  `
  local function ifDelayed(loserQueue, loserBase, loserId)
    if not redis.call('ZSCORE', loserBase .. 'delayed', loserId) then return nil end
    return { loserQueue, loserId }
  end

  -- A review that came between the ranking and the storing has taken the job for deleted.
  if redis.call('SISMEMBER', open, id) == 0 and isStored(base, id) then addOpenJob(base, id, 0) end

  if tonumber(rank) < latestRank() then return ifDelayed(queue, base, id) end

  local oldQueue, oldBase, oldId = unpack(redis.call('HMGET', state, 'queue', 'base', 'id'))
  redis.call('HSET', state, 'rank', rank, 'queue', queue, 'id', id, 'base', base)
  keepAtLeast(KEPT_WHEN_DONE)
  if not oldId or oldId == id then return nil end
  return ifDelayed(oldQueue, oldBase, oldId)
`,
);

/**
 * Takes the key for one attempt, and gives `claimed`, `busy` or `replaced`. The key is taken for as
 * long as BullMQ's lock on the job is, so a dead worker frees both.
 */
const claim = script(
  'id, base, rank, token',
  `
  local job = base .. id
  local lock = job .. ':lock'

  local function isAnotherRunning()
    local heldLock, heldToken = unpack(redis.call('HMGET', state, 'lock', 'token'))
    return heldLock and heldLock ~= lock and redis.call('GET', heldLock) == heldToken
  end

  if tonumber(rank) < latestRank() then return 'replaced' end
  -- The job has stalled, and is no longer this worker's.
  if redis.call('GET', lock) ~= token then return 'busy' end

  -- Its producer may have died before it could replace the older jobs.
  redis.call('HSET', state, 'rank', rank)
  addOpenJob(base, id, 0)

  if isAnotherRunning() then
    -- BullMQ counts starts in 'ats'. Waiting for the key must not count towards maxStartedAttempts.
    if redis.call('HEXISTS', job, 'ats') == 1 then redis.call('HINCRBY', job, 'ats', -1) end
    return 'busy'
  end
  redis.call('HSET', state, 'lock', lock, 'token', token)
  return 'claimed'
`,
);

/** Gives 1 if a job of a higher rank is stored or has started. */
const isReplaced = script(
  'rank',
  `
  return tonumber(rank) < latestRank() and 1 or 0
`,
);

/** Takes a job out of `open`, if it is no longer in Redis. */
const forget = script(
  'id, base',
  `
  if isStored(base, id) then return end
  redis.call('SREM', open, id)
  if not hasOpenJobs() then letExpire() end
`,
);

export const JOB_SCRIPTS = { rank, replace, claim, isReplaced, forget };
