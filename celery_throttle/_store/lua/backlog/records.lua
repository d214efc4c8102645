-- The Redis backlog of one region: every parked task, and whose turn it is.
-- KEYS[1]  the prefix of its keys, which share a slot. docs/storage.md lists them.
-- ARGV[1]  a JSON list of ops, each [name, arguments...]
-- ARGV[2]  the message, for `park`
-- reply    {now, then each op's reply}
-- This file has the records, and `file`, which lists a tenant as ready or as counting down.
-- Stored times are milliseconds, since JSON keeps 14 digits.
local root, ms = KEYS[1], now / 1000
local tasks, lines, directory = root .. 'tasks', root .. 'lines', root .. 'directory'
local max, min, floor = math.max, math.min, math.floor
local PRIORITY_BAND = 2 ^ 44 -- a score is a priority's rank times this, plus a time
local GUESS_MS = 50 -- the pool time charged as a task is leased, until its worker corrects it
local MOST_DEBT_MS = 5000
local UNTIL_REPORT_MS = 2000
local ops = {}

local function key(kind, name) return root .. kind .. ':' .. name end
local function first_of(zset)
  local found = redis.call('ZRANGE', zset, 0, 0, 'WITHSCORES')
  return found[1], tonumber(found[2])
end

-- Records are JSON. Each is read at most once, and written back when the script ends.
local opened = {}
local function open(kind, name, blank)
  local at = key(kind, name)
  if not opened[at] then
    local text = redis.call('GET', at)
    opened[at] = text and cjson.decode(text) or blank
  end
  return opened[at]
end

local function save_records()
  for at, record in pairs(opened) do
    if record.lines and next(record.lines) then
      redis.call('SET', at, cjson.encode(record))
    else
      redis.call('SET', at, cjson.encode(record), 'EX', record.lines and 60 or 3600)
    end
  end
end

local function open_tenant(queue, name)
  local blank = {queue = queue, name = name, used = 0, lines = {}, turns = {}, rotations = {}}
  return open('tenant', queue .. ':' .. name, blank)
end

-- Countdowns ---------------------------------------------------------------------------------
-- A countdown forecasts a limit: `room` tasks may start at once, the next at `due`, and then one
-- each `gap`. It grants nothing. The gate's report on each leased task corrects it.

local function due_at(countdown) return countdown.room > 0 and 0 or countdown.due end
local function gap_of(countdown) return countdown.gap > 0 and countdown.gap or UNTIL_REPORT_MS end

local function spend(countdown)
  countdown.leased = countdown.leased + 1
  if countdown.room > 0 then
    countdown.room, countdown.due = countdown.room - 1, min(countdown.due, ms + UNTIL_REPORT_MS)
  else
    countdown.due = max(countdown.due, ms) + gap_of(countdown)
  end
end

-- `serial` says which lease the forecast is about. Later leases have used some of it up.
local function revise(countdown, serial, forecast)
  if serial <= countdown.known then return end
  local left = forecast[1] - max(0, countdown.leased - serial)
  countdown.known, countdown.room, countdown.gap = min(serial, countdown.leased), max(left, 0), forecast[3]
  countdown.due = ms + forecast[2] + max(-left, 0) * gap_of(countdown)
end

-- Reports that are still on their way are older than whatever woke it.
local function wake(countdown) countdown.room, countdown.known = max(countdown.room, 1), countdown.leased end

local function new_countdown() return {room = 1, due = ms + UNTIL_REPORT_MS, gap = 0, leased = 0, known = 0} end

-- A rotation is the tenants who wait for a shared throttle, with one countdown for them all.
-- Among the tenants that are counting down it is listed as its name after a space.
local function open_rotation(queue, name) return open('shared', queue .. ':' .. name, new_countdown()) end

local function file_rotation(queue, name)
  if redis.call('EXISTS', key('rotation', queue .. ':' .. name)) == 1 then
    redis.call('ZADD', key('due', queue), due_at(open_rotation(queue, name)), ' ' .. name)
  else
    redis.call('ZREM', key('due', queue), ' ' .. name)
  end
end

-- Tenants ------------------------------------------------------------------------------------

-- When a line's first task may be leased; nil while it is empty or waits in a rotation.
local function line_due(tenant, line)
  if line.length == 0 or (line.shared and tenant.rotations[line.shared] == 'waiting') then return end
  local barrier = tenant.barrier
  if barrier and barrier.ends and line.arrived > barrier.arrived then return max(due_at(line), barrier.ends) end
  return due_at(line)
end

local function goes_before(line, other)
  return not other or line.rank < other.rank or (line.rank == other.rank and line.arrived < other.arrived)
end

-- The pool time at which a tenant joins: a little ahead of those who have a backlog.
local function present(queue)
  local _, score = first_of(key('ready', queue))
  return max(open('queue', queue, {clock = 0}).clock, score and score % PRIORITY_BAND - GUESS_MS or 0)
end

local none_ready = {} -- the queues in which this call has found no tenant ready

local function file(tenant)
  local best, due, wanted = nil, nil, {}
  for _, line in pairs(tenant.lines) do
    if line.shared and line.length > 0 then wanted[line.shared] = true end
    local at = line_due(tenant, line)
    if at and at > ms then
      due = min(due or at, at)
    elseif at and goes_before(line, best) then
      best = line
    end
  end
  for name in pairs(tenant.rotations) do
    if not wanted[name] then
      tenant.rotations[name] = nil
      redis.call('ZREM', key('rotation', tenant.queue .. ':' .. name), tenant.name)
      file_rotation(tenant.queue, name)
    end
  end

  if best and not tenant.ready then -- it has saved nothing up, and old debts are forgiven
    local joins_at = present(tenant.queue)
    tenant.used = min(max(tenant.used, joins_at), joins_at + MOST_DEBT_MS)
  end
  local ready = best and best.rank .. ' ' .. tenant.used
  if ready and ready ~= tenant.ready then
    none_ready[tenant.queue] = nil
    redis.call('ZADD', key('ready', tenant.queue), best.rank * PRIORITY_BAND + tenant.used, tenant.name)
  elseif tenant.ready and not ready then
    redis.call('ZREM', key('ready', tenant.queue), tenant.name)
  end
  tenant.ready = ready

  due = due and math.ceil(due)
  if due and due ~= tenant.due then
    redis.call('ZADD', key('due', tenant.queue), due, tenant.name)
  elseif tenant.due and not due then
    redis.call('ZREM', key('due', tenant.queue), tenant.name)
  end
  tenant.due = due
end

-- Lines --------------------------------------------------------------------------------------

-- An entry names one parked task: its line's name, a dot, then its arrival and a serial.
local function line_of(entry) return string.match(entry, '^[^.]+') end
local function labels_of(line) return cjson.decode(redis.call('HGET', lines, line.name) or '{"labels":[]}').labels end

local function note_first(line, score)
  line.rank, line.arrived = floor(score / PRIORITY_BAND), score % PRIORITY_BAND
end

local function find_first(line)
  local _, score = first_of(key('line', line.name))
  if score then note_first(line, score) end
end

local function resize(line, change)
  line.length = line.length + change
  if redis.call('HINCRBY', root .. 'counts', line.counted, change) <= 0 then
    redis.call('HDEL', root .. 'counts', line.counted)
  end
  -- These lengths only rank the lines, so they may be a tenth out.
  if math.abs(line.length - line.listed) > line.listed / 10 then
    line.listed = line.length
    for throttle in string.gmatch(line.counted, ' (%S+)') do
      redis.call('ZADD', key('lengths', throttle), line.length, line.name)
    end
  end
end

local function join_line(line, entry, score)
  redis.call('ZADD', key('line', line.name), score, entry)
  if line.searched and score <= tonumber(line.searched.score) then line.searched = nil end
  if line.length > 0 and floor(score / PRIORITY_BAND) ~= line.rank then line.mixed = true end
  if line.length == 0 or score < line.rank * PRIORITY_BAND + line.arrived then note_first(line, score) end
  resize(line, 1)
end

local function close_if_unused(tenant, line)
  if line.length > 0 or line.out > 0 then return end
  for _, label in ipairs(labels_of(line)) do
    redis.call('ZREM', directory, label[1] .. ' ' .. label[2] .. ' ' .. line.name)
    redis.call('ZREM', key('lengths', label[1]), line.name)
  end
  redis.call('HDEL', lines, line.name)
  tenant.lines[line.name] = nil
end

-- Tasks --------------------------------------------------------------------------------------
-- The hash of tasks has "d<entry>" for a description, "m<entry>" for a message, "r<entry>" if it
-- was redelivered, "x<entry>" for why it is revoked, "i<task id>" and "k<coalescing key>".

local function describe(entry)
  local text = redis.call('HGET', tasks, 'd' .. entry)
  return text and cjson.decode(text)
end

local function leave_line(task, entry)
  if redis.call('ZREM', key('line', line_of(entry)), entry) == 0 then return end
  local tenant = open_tenant(task.queue, task.tenant)
  local line = tenant.lines[line_of(entry)]
  resize(line, -1)
  find_first(line)
  close_if_unused(tenant, line)
  file(tenant)
end

-- A revoked task leaves its line at once. A worker then leases it as an exit, to report it.
local function revoke(task, entry, reason, delay_ms)
  redis.call('HSET', tasks, 'x' .. entry, reason)
  redis.call('ZADD', key('exits', task.queue), ms + (delay_ms or 0), entry)
  leave_line(task, entry)
end

-- Counts a task that max_backlog or coalesce has dropped, for each throttle and for its tenant.
function ops.count_drop(reason, labels)
  for _, label in ipairs(labels) do
    for _, name in ipairs({label[1], label[1] .. ':' .. label[2]}) do
      redis.call('HINCRBY', key('drops', name), reason, 1)
      redis.call('EXPIRE', key('drops', name), name == label[1] and 7 * 86400 or 86400)
    end
  end
  return 0
end

local function list_deadline(task, entry)
  if task.expires or task.gives_up then
    redis.call('ZADD', key('exits', task.queue), min(task.expires or math.huge, task.gives_up or math.huge), entry)
  end
end

local function delete(task, entry)
  local doomed = {'d' .. entry, 'm' .. entry, 'r' .. entry, 'x' .. entry}
  local indexes = {'i' .. task.id, task.key and 'k' .. task.key}
  for i, found in ipairs(redis.call('HMGET', tasks, unpack(indexes))) do
    if found == entry then doomed[#doomed + 1] = indexes[i] end
  end
  redis.call('HDEL', tasks, unpack(doomed))
end

-- The task with the same key that waits in line, if any: its entry, score and description.
local function same_key(task)
  local entry = task.key and redis.call('HGET', tasks, 'k' .. task.key)
  local score = entry and redis.call('ZSCORE', key('line', line_of(entry)), entry)
  if score then return entry, tonumber(score), describe(entry) end
end

-- A retry has run once already, so it is older than any task that has not.
local function is_older(task, other)
  return (task.retried and 0 or task.arrived) < (other.retried and 0 or other.arrived)
end

local function move_up(line, entry, score)
  redis.call('ZADD', key('line', line.name), 'LT', score, entry)
  line.mixed = line.mixed or floor(score / PRIORITY_BAND) ~= line.rank
  find_first(line)
end
