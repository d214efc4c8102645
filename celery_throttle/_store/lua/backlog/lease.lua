-- Whose turn it is, and what becomes of a lease. A worker's leases are a hash of
-- entry -> its score in line, or 'exit'. `task` is a description, or the part that names it.
local EARLY_MS = 20 -- with nothing else to do, a process comes this early and naps for its token
local LATE_MS = 100
local BARRIER_MS = 10000
local BATCH, MOST_PASSED_OVER = 20, 100

-- A tenant passes a shared throttle when it is called from the rotation, or nobody waits there.
local function passes_rotation(tenant, line)
  local rotation = open_rotation(tenant.queue, line.shared)
  local waiting = key('rotation', tenant.queue .. ':' .. line.shared)
  local clock = rotation.clock or 0
  tenant.turns[line.shared] = min(max(tenant.turns[line.shared] or 0, clock), clock + 1000 / line.weight)
  if due_at(rotation) <= ms + EARLY_MS and (tenant.rotations[line.shared] or redis.call('EXISTS', waiting) == 0) then
    return true
  end
  tenant.rotations[line.shared] = 'waiting'
  redis.call('ZADD', waiting, line.rank * PRIORITY_BAND + tenant.turns[line.shared], tenant.name)
  file_rotation(tenant.queue, line.shared)
  return false
end

-- The tenants for whom a member of the countdowns stands.
local function call_up(queue, member)
  if string.sub(member, 1, 1) ~= ' ' then
    local tenant = open_tenant(queue, member)
    tenant.due = tenant.due or 0 -- so that `file` takes it off the list even if its record was lost
    return {tenant}
  end
  local name, called = string.sub(member, 2), {}
  local most = min(max(open_rotation(queue, name).room, 1), BATCH)
  local popped = redis.call('ZPOPMIN', key('rotation', queue .. ':' .. name), most)
  for i = 1, #popped, 2 do
    called[#called + 1] = open_tenant(queue, popped[i])
    called[#called].rotations[name] = 'called'
  end
  file_rotation(queue, name)
  return called
end

local behind_unknown = {} -- by line: the entry to lease in place of its first, and its score

-- Whether a line has a task that this worker knows. Each call searches one batch further.
local function has_known_task(line, unknown)
  if not next(unknown) then return true end
  local entries, names = key('line', line.name), {}
  local first = describe(first_of(entries) or '')
  if not (first and unknown[first.name]) then return true end
  for name in pairs(unknown) do names[#names + 1] = name end
  table.sort(names)
  local searched, signature = line.searched, table.concat(names, ' ')
  local from = searched and searched.names == signature and redis.call('ZRANK', entries, searched.entry) or 0
  local batch = redis.call('ZRANGE', entries, from + 1, from + BATCH, 'WITHSCORES')
  for i = 1, #batch, 2 do
    local task = describe(batch[i])
    if not (task and unknown[task.name]) then
      behind_unknown[line] = {batch[i], batch[i + 1]}
      return true
    end
    line.searched = {entry = batch[i], score = batch[i + 1], names = signature}
  end
  return false
end

-- The line from which a tenant's next task comes, among those that are due by `horizon`.
local function next_line(tenant, horizon, unknown)
  -- A barrier's time runs from when a worker first wants what is behind it.
  if tenant.barrier then tenant.barrier.ends = tenant.barrier.ends or ms + BARRIER_MS end
  local passed_over = {}
  while true do
    local best
    for _, line in pairs(tenant.lines) do
      local at = line_due(tenant, line)
      if at and at <= horizon and not passed_over[line] and goes_before(line, best) then best = line end
    end
    if not best then return end
    if has_known_task(best, unknown) and (not best.shared or passes_rotation(tenant, best)) then return best end
    passed_over[best] = true
  end
end

-- The highest priority, and within it the least pool time.
local function most_deserving(queue, unknown)
  local ready, passed_over = key('ready', queue), {}
  for _ = 1, MOST_PASSED_OVER do
    local name = redis.call('ZRANGE', ready, #passed_over, #passed_over)[1]
    if not name then return end
    local tenant = open_tenant(queue, name)
    local line = next_line(tenant, ms, unknown)
    if line then
      local record = open('queue', queue, {clock = 0})
      tenant.used = max(tenant.used, record.clock - MOST_DEBT_MS) -- a low priority saves nothing up
      record.clock = tenant.used + GUESS_MS / 8
      return tenant, line
    end
    tenant.ready = tenant.ready or 'lost'
    file(tenant)
    if tenant.ready then passed_over[#passed_over + 1] = tenant end
  end
  -- Tasks that this worker does not know must not hide all the others.
  for _, tenant in ipairs(passed_over) do
    for _, line in pairs(tenant.lines) do line.room, line.due = 0, max(line.due, ms + 10000) end
    file(tenant)
  end
end

local function next_in_turn(queue, unknown)
  local soon = redis.call('ZRANGEBYSCORE', key('due', queue), '-inf', ms + EARLY_MS, 'WITHSCORES', 'LIMIT', 0, BATCH)
  local from = 1
  none_ready[queue] = not (soon[4] and tonumber(soon[4]) <= ms) and redis.call('EXISTS', key('ready', queue)) == 0
  if not none_ready[queue] then
    while soon[from] and tonumber(soon[from + 1]) <= ms do
      for _, tenant in ipairs(call_up(queue, soon[from])) do file(tenant) end
      from = from + 2
    end
    local tenant, line = most_deserving(queue, unknown)
    if tenant then return tenant, line end
  end
  for i = from, #soon, 2 do
    local called = call_up(queue, soon[i])
    for n = 2, #called do file(called[n]) end
    local tenant = called[1]
    local line = tenant and next_line(tenant, ms + EARLY_MS, unknown)
    if line then
      if not tenant.ready then tenant.used = 0 end -- nobody else wants the process, so it is no debt
      return tenant, line
    end
    if tenant then file(tenant) end
  end
end

-- Replies {microseconds until a worker should ask, or -1 if never; the rank and the number of
-- the tenants that are ready}.
function ops.outlook(queue)
  local score = not none_ready[queue] and select(2, first_of(key('ready', queue)))
  if score then return {0, floor(score / PRIORITY_BAND), redis.call('ZCARD', key('ready', queue))} end
  local _, due = first_of(key('due', queue))
  return {due and max(0, math.ceil((due - EARLY_MS - ms) * 1000)) or -1, 0, 0}
end

-- Leases the task whose turn it is. `unknown` has the names that this worker cannot run.
-- Replies {} or {entry, description, message, redelivered, the line's serial, the rotation's,
-- the line's length, its room, the weight as text, whether more tasks wait for its limits,
-- and the next task's description if its costs may differ}.
function ops.lease(queue, worker, unknown)
  local tenant, line = next_in_turn(queue, unknown)
  if not tenant then return {} end
  local entry, score = unpack(behind_unknown[line] or redis.call('ZPOPMIN', key('line', line.name)))
  if behind_unknown[line] then redis.call('ZREM', key('line', line.name), entry) end
  local found = entry and redis.call('HMGET', tasks, 'd' .. entry, 'm' .. entry, 'r' .. entry) or {}
  resize(line, entry and -1 or -line.length)
  if not found[2] then -- evicted, or deleted by hand
    close_if_unused(tenant, line)
    file(tenant)
    return {}
  end
  redis.call('HSET', key('leases', worker), entry, score)
  local task = cjson.decode(found[1])
  if task.expires or task.gives_up then redis.call('ZREM', key('exits', queue), entry) end
  if line.mixed or tenant.barrier or behind_unknown[line] then find_first(line) else note_first(line, tonumber(score)) end

  line.out, line.starting[entry], line.late = line.out + 1, true, due_at(line) < ms - LATE_MS
  spend(line)
  tenant.used = tenant.used + GUESS_MS / line.weight
  local shared_serial, more = 0, line.length > 0
  if line.shared then
    local rotation = open_rotation(queue, line.shared)
    spend(rotation)
    rotation.clock = max(rotation.clock or 0, tenant.turns[line.shared])
    tenant.turns[line.shared], tenant.rotations[line.shared] = rotation.clock + 1000 / line.weight, nil
    shared_serial = rotation.leased
    more = more or redis.call('EXISTS', key('rotation', queue .. ':' .. line.shared)) == 1
    -- It takes its next place now, or it would miss the turns that its weight gives it.
    if line.length > 0 and due_at(line) <= ms then passes_rotation(tenant, line) end
    file_rotation(queue, line.shared)
  end
  file(tenant)
  return {entry, found[1], found[2], found[3] and 1 or 0, line.leased, shared_serial, line.length,
          line.room, tostring(line.weight), more and 1 or 0,
          line.varied and redis.call('HGET', tasks, 'd' .. (first_of(key('line', line.name)) or '')) or nil}
end

-- What the gate found: forecasts of {room, wait, gap} for the tenant's own and the shared limits.
function ops.report(task, entry, serial, own, shared_serial, shared, weight, refused)
  local tenant = open_tenant(task.queue, task.tenant)
  local line = tenant.lines[line_of(entry)]
  if not (line and line.starting[entry]) then return 0 end
  if refused then
    tenant.used = max(0, tenant.used - GUESS_MS / line.weight)
    if tenant.turns[line.shared or ''] then tenant.turns[line.shared] = tenant.turns[line.shared] - 1000 / line.weight end
  end
  line.starting[entry], line.weight = nil, weight
  revise(line, serial, own)
  if line.woken and (refused or due_at(line) > ms + 2 * LATE_MS) then wake(line) end
  line.woken = nil
  if line.shared then
    revise(open_rotation(task.queue, line.shared), shared_serial, shared)
    file_rotation(task.queue, line.shared)
  end
  file(tenant)
  return 0
end

-- Corrects a tenant's pool time. `took_ms` is the whole time of a task that has ended, or 0.
function ops.charge(queue, name, amount_ms, weight, took_ms)
  local tenant = open_tenant(queue, name)
  tenant.used = max(0, tenant.used + amount_ms / weight)
  -- For operators: the processes that it has held, on average over the last ten seconds.
  local held_ms = amount_ms + (took_ms > 0 and GUESS_MS or 0)
  local before = (tenant.busy or 0) * math.exp(min((tenant.busy_at or ms) - ms, 0) / 10000)
  tenant.busy, tenant.busy_at = max(0, before + held_ms / 10000), ms
  if took_ms > 0 then tenant.mean = (tenant.mean or took_ms) * 0.8 + took_ms * 0.2 end
  if tenant.ready then file(tenant) end
  return 0
end

local function wake_line(tenant, line)
  wake(line)
  if line.shared then
    wake(open_rotation(tenant.queue, line.shared))
    file_rotation(tenant.queue, line.shared)
  end
end

local function end_lease(task, entry)
  local tenant = open_tenant(task.queue, task.tenant)
  local line = tenant.lines[line_of(entry)]
  if not line then return end
  if line.starting[entry] then wake_line(tenant, line) end -- it never reached the gate, so it used no token
  line.out, line.starting[entry] = line.out - 1, nil
  return tenant, line
end

-- Deletes a leased task, as a broker does at an acknowledgement. Replies 0 if the lease had lapsed.
function ops.finish(task, entry, worker, is_exit)
  if redis.call('HDEL', key('leases', worker), entry) == 0 then return 0 end
  delete(task, entry)
  if is_exit then return 1 end
  local tenant, line = end_lease(task, entry)
  if line then
    close_if_unused(tenant, line)
    file(tenant)
  end
  return 1
end

-- Puts a leased task back in its place.
function ops.give_back(entry, worker, redelivered)
  local score, task = redis.call('HGET', key('leases', worker), entry), describe(entry)
  redis.call('HDEL', key('leases', worker), entry)
  if not (score and task) then return 0 end
  if redelivered then redis.call('HSET', tasks, 'r' .. entry, 1) end
  local tenant, line
  if score ~= 'exit' then tenant, line = end_lease(task, entry) end
  local rival, _, rival_task
  if line then rival, _, rival_task = same_key(task) end
  local is_newest = rival and is_older(rival_task, task)
  if rival and not (is_newest or task.kept or redelivered) then
    move_up(line, rival, tonumber(score))
    revoke(task, entry, 'coalesce')
    ops.count_drop('coalesce', labels_of(line))
  elseif line and redis.call('HEXISTS', tasks, 'x' .. entry) == 0 then
    join_line(line, entry, tonumber(score))
    list_deadline(task, entry)
    if is_newest then redis.call('HSET', tasks, 'k' .. task.key, entry) end
    if is_newest and not rival_task.kept then
      revoke(rival_task, rival, 'coalesce')
      ops.count_drop('coalesce', labels_of(line))
    end
  else
    redis.call('ZADD', key('exits', task.queue), ms, entry)
  end
  if line then
    close_if_unused(tenant, line)
    file(tenant)
  end
  return 1
end

local function lacks_only_a_process(task, entry)
  local tenant = open_tenant(task.queue, task.tenant)
  local line = tenant.lines[line_of(entry)]
  local at = line and redis.call('ZSCORE', key('line', line.name), entry) and line_due(tenant, line)
  return at and at <= (line.late and ms + LATE_MS or ms - LATE_MS)
end

-- Leases tasks that must come out whatever their limit says: revoked, expired or past max_wait.
-- Replies with {entry, description, message, why it is revoked or ''} for each.
function ops.lease_exits(queue, worker, most)
  local exits, reply = key('exits', queue), {}
  for _, entry in ipairs(redis.call('ZRANGEBYSCORE', exits, '-inf', ms, 'LIMIT', 0, most)) do
    local text, message, reason = unpack(redis.call('HMGET', tasks, 'd' .. entry, 'm' .. entry, 'x' .. entry))
    local task = text and cjson.decode(text)
    local is_expired = task and task.expires and task.expires <= ms
    if task and task.gives_up and not (reason or is_expired) and lacks_only_a_process(task, entry) then
      local later = ms + max(1000, (ms - task.gives_up) / 4) -- max_wait is about the limit
      redis.call('ZADD', exits, min(later, task.expires or later), entry)
    else
      redis.call('ZREM', exits, entry)
      if task then
        leave_line(task, entry)
        redis.call('HSET', key('leases', worker), entry, 'exit')
        reply[#reply + 1] = {entry, text, message, reason or is_expired and 'expired' or ''}
      end
    end
  end
  return reply
end
