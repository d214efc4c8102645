-- Which lines exist, and when each next needs a look.
-- KEYS[1]  line -> time of its next look
--   :directory         "<throttle> <tenant> <line>", to find a tenant's lines by prefix
--   :lengths:<throttle>  line -> its length
--   :totals            throttle -> tasks parked
--   :tasks             task id -> "<entry> <line>"
--   :workers           releaser -> when it last asked for lines
--   :death             when one was last found to have gone without a word
-- ARGV     the op's name, then its arguments. `labels` is a JSON list of [throttle, tenant].
local schedule = KEYS[1]
local directory, totals, tasks = schedule .. ':directory', schedule .. ':totals', schedule .. ':tasks'
local workers, death = schedule .. ':workers', schedule .. ':death'
local SILENCE = 5000000
local ops = {}

local function whole(number) return string.format('%d', number) end

-- A length of nil takes the line off the books.
local function record(line, labels, length)
  for _, label in ipairs(cjson.decode(labels)) do
    local lengths, listing = schedule .. ':lengths:' .. label[1], label[1] .. ' ' .. label[2] .. ' ' .. line
    local before = tonumber(redis.call('ZSCORE', lengths, line))
    if not length then
      redis.call('ZREM', lengths, line)
      redis.call('ZREM', directory, listing)
    else
      redis.call('ZADD', lengths, length, line)
      if not before then redis.call('ZADD', directory, 0, listing) end
    end
    if redis.call('HINCRBY', totals, label[1], whole((length or 0) - (before or 0))) <= 0 then
      redis.call('HDEL', totals, label[1])
    end
  end
end

function ops.enlist(line, labels, length, urgent, task_id, entry)
  redis.call('ZADD', schedule, urgent == '1' and 'LT' or 'NX', whole(now), line)
  if length ~= '' then
    record(line, labels, length)
    redis.call('HSET', tasks, task_id, entry .. ' ' .. line)
  end
  return 0
end

-- Outside Cluster this can follow `park` in one pipeline, and see for itself how that went.
function ops.follow(line, labels, line_key, task_id, entry)
  if redis.call('HEXISTS', line_key .. ':entries', 'i' .. entry) == 0 then return 0 end
  return ops.enlist(line, labels, redis.call('ZCARD', line_key .. ':order'), '0', task_id, entry)
end

function ops.wake(...)
  for _, line in ipairs({...}) do redis.call('ZADD', schedule, 'XX', 'LT', whole(now), line) end
  return 0
end

-- Leases the lines that are due. If the releaser dies they fall due again by themselves.
-- Replies {now, the lease's end, the number of lines in all, the last death, then the lines}.
function ops.lease(most, span, worker)
  local reply = {now, now + span, redis.call('ZCARD', schedule), 0}
  if reply[3] == 0 then return reply end
  redis.call('ZADD', workers, whole(now), worker)
  if redis.call('ZREMRANGEBYSCORE', workers, '-inf', whole(now - SILENCE)) > 0 then
    redis.call('SET', death, whole(now), 'EX', 3600)
  end
  reply[4] = tonumber(redis.call('GET', death) or 0)
  for i, line in ipairs(redis.call('ZRANGEBYSCORE', schedule, '-inf', whole(now), 'LIMIT', 0, most)) do
    redis.call('ZADD', schedule, whole(now + span), line)
    reply[4 + i] = line
  end
  return reply
end

-- Ends a lease. A line that was woken meanwhile stays due. A look of 0 says it is empty.
-- The rest are the ids of the tasks that came out.
function ops.finish(line, labels, lease, look, length, ...)
  if select('#', ...) > 0 then redis.call('HDEL', tasks, ...) end
  local score = tonumber(redis.call('ZSCORE', schedule, line))
  if not score then return 0 end
  local untouched = score == tonumber(lease)
  if untouched and look == '0' then
    redis.call('ZREM', schedule, line)
    record(line, labels, nil)
    if redis.call('EXISTS', schedule) == 0 then redis.call('UNLINK', tasks, workers) end
  elseif untouched then
    redis.call('ZADD', schedule, look, line)
    record(line, labels, length)
  end
  return 0
end

return ops[ARGV[1]](unpack(ARGV, 2))
