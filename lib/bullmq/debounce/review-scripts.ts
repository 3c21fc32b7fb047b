/*
 * The scripts that clear up after jobs which were deleted without a word: by hand, by a limit on
 * kept jobs, or with their queue. No job waits for these. `key-state.ts` says what they look at.
 */
import { script } from './key-state.js';

/** How many items a script looks at in one call, so that it never holds Redis up. */
const PAGE = 500;

/** Gives one page of the debounce keys that are due for a review. */
const due = script(
  '',
  `
  return redis.call('ZRANGEBYSCORE', index, '-inf', whole(now), 'LIMIT', 0, ${PAGE})
`,
);

/**
 * Takes one page of deleted jobs out of `open`, and gives the next cursor. After the last page, the
 * keys are renewed or left to expire. Those of an obliterated queue are deleted at once.
 *
 * `obliterated` is the base of that queue, or empty. The bases of the app's own queues follow it.
 */
const review = script(
  'cursor, obliterated, ...',
  `
  -- The queues that are known to have had a job of this key, as a set of their bases.
  local used = {}
  for _, field in ipairs(redis.call('HKEYS', state)) do
    if field == 'base' then used[redis.call('HGET', state, field)] = true end
    if string.sub(field, 1, 3) == 'in:' then used[string.sub(field, 4)] = true end
  end

  -- An earlier release does not note its queues, so its jobs are looked for in the app's own.
  local bases = { ... }
  for base in pairs(used) do table.insert(bases, base) end

  local function isInAnyQueue(id)
    for _, base in ipairs(bases) do
      if isStored(base, id) then return true end
    end
    return false
  end

  local function wasInObliteratedQueue()
    local hasNoKnownQueue = next(used) == nil
    return obliterated ~= '' and (used[obliterated] or hasNoKnownQueue)
  end

  local nextCursor, ids = unpack(redis.call('SSCAN', open, cursor, 'COUNT', ${PAGE}))
  for _, id in ipairs(ids) do
    if not isInAnyQueue(id) then redis.call('SREM', open, id) end
  end
  if nextCursor ~= '0' then return nextCursor end

  if hasOpenJobs() then
    redis.call('ZADD', index, nextReview(), key)
    keepWhileOpen(0)
  else
    letExpire()
    if wasInObliteratedQueue() then redis.call('DEL', state, ranks, open) end
  end
  return '0'
`,
);

/** `SCAN` as a script, because a cluster's client then sends it to the node that has our keys. */
const scan = script(
  'cursor, pattern',
  `
  return redis.call('SCAN', cursor, 'MATCH', pattern, 'COUNT', ${PAGE})
`,
);

export const REVIEW_SCRIPTS = { due, review, scan };
