-- Puts a task in its line.
local MARKER_S = 7 * 86400 -- outlasts any redelivery; only a crash leaves a marker behind
local SENDER_REPORTS_MS = 10000

local function open_line(tenant, name, call)
  if tenant.lines[name] then return tenant.lines[name] end
  local line, about = new_countdown(), cjson.decode(call.line)
  line.name, line.shared, line.counted = name, about.shared, about.counted
  line.length, line.listed, line.out, line.starting, line.weight = 0, 0, 0, {}, 1
  redis.call('HSET', lines, name, call.line)
  for _, label in ipairs(about.labels) do
    redis.call('ZADD', directory, 0, label[1] .. ' ' .. label[2] .. ' ' .. name)
  end
  tenant.lines[name] = line
  return line
end

-- The tenant's tasks that wait for these throttles, in any queue. A line's name opens with
-- 16 digits that stand for the throttles and the tenant.
local function backlog_of(line, name, call)
  local label = cjson.decode(call.line).labels[1]
  local prefix, count = label[1] .. ' ' .. label[2] .. ' ' .. string.sub(name, 1, 16), 0
  for _, listing in ipairs(redis.call('ZRANGEBYLEX', directory, '[' .. prefix, '(' .. prefix .. 'z')) do
    count = count + redis.call('ZCARD', key('line', string.match(listing, '%S+$')))
  end
  for _ in pairs(line and line.starting or {}) do count = count + 1 end -- they may yet come back
  return count
end

local function store(task, call)
  local entry = call.entry
  redis.call('HSET', tasks, 'd' .. entry, call.description, 'm' .. entry, ARGV[2], 'i' .. task.id, entry)
  list_deadline(task, entry)
end

-- Replies {outcome, the line's length, its room, then for a sender the description, message and
-- entry of a task that this one replaced}. See Parking and Outcome in backlog.py.
function ops.park(call)
  local task, entry = cjson.decode(call.description), call.entry
  local tenant, name = open_tenant(task.queue, task.tenant), line_of(entry)
  local line = tenant.lines[name]
  -- One that is at the gate may come back, and a task with its key must then be behind it.
  if call.only_behind_others and not (line and (line.length > 0 or (task.key and next(line.starting)))) then return {'no line', 0, 0} end
  local marker = redis.call('GET', call.marker)
  if marker == entry then return {'parked', line and line.length or 0, 0} end -- a resent call
  if marker == 'closed' or (marker and not call.is_original) then return {'twin', 0, 0} end
  if call.lease and ops.finish(unpack(call.lease)) == 0 then return {'twin', 0, 0} end
  if tenant.barrier and tenant.barrier.name == call.lifts then
    tenant.barrier = nil
    file(tenant)
  end

  local score = call.rank * PRIORITY_BAND + floor(task.arrived / 1000)
  local rival, rival_score, rival_task = same_key(task)
  local is_newest = not rival or not is_older(task, rival_task)
  local replaces = rival and is_newest and not rival_task.kept
  if not is_newest and not task.kept then
    move_up(line, rival, score)
    file(tenant)
    ops.count_drop('coalesce', labels_of(line))
    return {'coalesce', line.length, 0}
  end
  if call.most and not replaces and backlog_of(line, name, call) >= call.most then
    ops.count_drop('max_backlog', cjson.decode(call.line).labels)
    return {'max_backlog', line and line.length or 0, 0}
  end

  redis.call('SET', call.marker, entry, 'EX', call.marker_s or MARKER_S)
  line = open_line(tenant, name, call)
  if line.length == 0 then
    redis.call('PERSIST', root .. 'workers')
    if call.wait_ms and line.out == 0 then line.room, line.due = 0, ms + call.wait_ms end
    if call.weight then line.weight = call.weight end
  end
  local costs = table.concat(task.costs, ' ')
  line.costs = line.costs or costs
  line.varied = line.varied or costs ~= line.costs or nil
  store(task, call)
  join_line(line, entry, replaces and min(score, rival_score) or score)
  if task.key and is_newest then redis.call('HSET', tasks, 'k' .. task.key, entry) end
  if replaces then
    revoke(rival_task, rival, 'coalesce', call.is_sender and SENDER_REPORTS_MS)
    ops.count_drop('coalesce', labels_of(line))
  end
  file(tenant)
  local reply = {'parked', line.length, line.room}
  if replaces and call.is_sender then
    reply[4], reply[5] = unpack(redis.call('HMGET', tasks, 'd' .. rival, 'm' .. rival))
    reply[6] = rival
  end
  return reply
end

-- Deletes a revoked task that a sender has reported itself.
function ops.discard(entry)
  local task = describe(entry)
  if task and redis.call('ZREM', key('exits', task.queue), entry) == 1 then delete(task, entry) end
  return 0
end

-- Holds back the tenant's later tasks until the one that `lifts` the barrier has been parked.
function ops.barrier(queue, name, barrier, arrived_us)
  open_tenant(queue, name).barrier = {name = barrier, arrived = floor(arrived_us / 1000)}
  return 0
end

-- For a task that went to the broker after its parking got no reply. Replies 1 if it was parked,
-- and otherwise makes sure that it will not be.
function ops.was_parked(marker, entry)
  if redis.call('GET', marker) == entry then return 1 end
  redis.call('SET', marker, 'closed', 'EX', 3600)
  return 0
end
