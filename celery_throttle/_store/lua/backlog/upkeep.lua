-- What workers do in the background, and what operators ask for.
local SILENCE_MS = 15000 -- a worker's leases lapse when it has been silent for this long
local LOOK_EVERY_MS, WORTH_A_LOOK_MS = 200, 500
local workers, roster = root .. 'workers', root .. 'roster'

-- Replies {} if nothing is parked, else for each queue its outlook and whether an exit is due.
function ops.poll(queues)
  local reply = {}
  if redis.call('EXISTS', tasks) == 0 then return reply end
  for i, queue in ipairs(queues) do
    local _, exit_at = first_of(key('exits', queue))
    reply[i] = ops.outlook(queue)
    reply[i][4] = exit_at and exit_at <= ms and 1 or 0
  end
  return reply
end

-- Gives back all of a worker's leases, and forgets it.
function ops.dismiss(worker)
  for _, entry in ipairs(redis.call('HKEYS', key('leases', worker))) do ops.give_back(entry, worker, true) end
  redis.call('ZREM', workers, worker)
  redis.call('HDEL', roster, worker)
  return 0
end

-- Renews a worker's leases, and replies with them. `starts` are counts by queue.
function ops.beat(worker, about, may_dismiss, starts)
  redis.call('ZADD', workers, ms, worker)
  redis.call('HSET', roster, worker, about)
  redis.call('EXPIRE', roster, 60)
  if redis.call('EXISTS', tasks) == 0 then redis.call('EXPIRE', workers, 60) end
  for queue, count in pairs(starts) do redis.call('HINCRBY', root .. 'starts', queue, count) end
  if next(starts) then redis.call('EXPIRE', root .. 'starts', 86400) end
  if may_dismiss then
    for _, silent in ipairs(redis.call('ZRANGEBYSCORE', workers, '-inf', ms - SILENCE_MS, 'LIMIT', 0, 3)) do
      ops.dismiss(silent)
    end
  end
  return redis.call('HKEYS', key('leases', worker))
end

-- Nothing announces a change in `overrides`, so workers take turns to look at the lines that are
-- counting down, five a second in all. Replies {} or {the first task's description, the wait in µs}.
function ops.look()
  if not redis.call('SET', root .. 'looking', 1, 'NX', 'PX', LOOK_EVERY_MS) then return {} end
  local cursor = open('cursor', 'look', {})
  local listing = cursor.at and redis.call('ZRANGEBYLEX', directory, '(' .. cursor.at, '+', 'LIMIT', 0, 1)[1]
  cursor.at = listing or redis.call('ZRANGE', directory, 0, 0)[1]
  local entry = cursor.at and first_of(key('line', string.match(cursor.at, '%S+$')))
  local text = entry and redis.call('HGET', tasks, 'd' .. entry)
  if not text then return {} end
  local task = cjson.decode(text)
  local line = open_tenant(task.queue, task.tenant).lines[line_of(entry)]
  local due = line and max(due_at(line), line.shared and due_at(open_rotation(task.queue, line.shared)) or 0) or 0
  return due - ms > WORTH_A_LOOK_MS and {text, min((due - ms) * 1000, 2 ^ 52)} or {}
end

-- Ends a line's countdown: the gate will tell whether its first task can start.
function ops.wake(queue, name, line_name, for_slot)
  if redis.call('HEXISTS', lines, line_name) == 0 then return 0 end
  local tenant = open_tenant(queue, name)
  local line = tenant.lines[line_name]
  if line and for_slot and next(line.starting) then -- one may be standing by for that slot
    line.woken = true
    return 0
  end
  if line then wake_line(tenant, line) end
  file(tenant)
  return 1
end

function ops.wake_rotation(queue, name)
  wake(open_rotation(queue, name))
  file_rotation(queue, name)
  return 1
end

function ops.revoke(task_id)
  local entry = redis.call('HGET', tasks, 'i' .. task_id)
  local task = entry and describe(entry)
  if not task then return 0 end
  if redis.call('ZSCORE', key('line', line_of(entry)), entry) then
    revoke(task, entry, 'revoked')
  else -- it is leased, and may come back
    redis.call('HSETNX', tasks, 'x' .. entry, 'revoked')
  end
  return 1
end

-- Revokes a batch from the head of a line, and replies with its size.
function ops.purge(line_name, most)
  local batch = redis.call('ZRANGE', key('line', line_name), 0, most - 1)
  for _, entry in ipairs(batch) do revoke(describe(entry), entry, 'revoked') end
  return #batch
end

local reply = {now}
for i, op in ipairs(cjson.decode(ARGV[1])) do reply[i + 1] = ops[op[1]](unpack(op, 2)) end
save_records()
return reply
