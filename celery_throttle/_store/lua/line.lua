-- One line of parked tasks. It knows nothing of limits.
-- KEYS[1]  the line's record: a hash of look, order, busy and probed
--   :order     entry -> priority and arrival
--   :exits     entry -> when it must come out whatever the limit says; 0 if revoked
--   :entries   "i<entry>" -> its description, "m<entry>" -> its message, "r<entry>" if revoked
--   :sent      entry -> when it was released; kept until a worker has claimed it
--   :out       due times of released tasks that no worker has claimed yet
--   :claim:<source>  which copy of a message may run; see `arrive`
-- ARGV     the op's name, then its arguments
-- Parked tasks never expire. The keys go when the last task does.
local line = KEYS[1]
local order, exits, entries, out = line .. ':order', line .. ':exits', line .. ':entries', line .. ':out'
local sent = line .. ':sent'
local SENT_KEPT = 600e6
local CLAIM_TTL_S = 7 * 86400 -- outlasts any redelivery; only a crash leaves a claim behind
local OVERDUE = 1000000
local PRIORITY_BAND = 2 ^ 44
local ops = {}

local function whole(number) return string.format('%d', number) end
local function claim(source) return line .. ':claim:' .. source end
local function field(name) return tonumber(redis.call('HGET', line, name) or 0) end
local function up_to(key, score, most) return redis.call('ZRANGEBYSCORE', key, '-inf', whole(score), 'LIMIT', 0, most) end
local function first_score(key) return tonumber(redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) end

-- No further copy can be made after this, so the claim matters only if there are two already.
local function drop(entry)
  redis.call('ZREM', sent, entry)
  redis.call('HDEL', entries, 'i' .. entry, 'm' .. entry, 'r' .. entry)
  if redis.call('EXISTS', claim(entry) .. ':twice') == 0 then redis.call('DEL', claim(entry)) end
end

local function revoke(entry)
  redis.call('ZREM', order, entry)
  redis.call('ZADD', exits, 0, entry)
  redis.call('HSET', entries, 'r' .. entry, 1)
end

-- Replies {the line's length, whether it needs a look at once}; length 0 if it did not park.
function ops.park(entry, score, description, message, deadline, source, only_behind_others)
  local length = redis.call('ZCARD', order)
  if length == 0 and only_behind_others == '1' then return {0, 0} end
  if redis.call('GET', claim(source)) then return {math.max(length, 1), 1} end -- a resent call
  redis.call('HSET', entries, 'i' .. entry, description, 'm' .. entry, message)
  redis.call('ZADD', order, score, entry)
  redis.call('SET', claim(source), entry, 'EX', CLAIM_TTL_S)
  local urgent = length == 0
  if deadline ~= '' then
    redis.call('ZADD', exits, deadline, entry)
    urgent = urgent or field('busy') > now or tonumber(deadline) < field('look')
  end
  return {length + 1, urgent and 1 or 0}
end

-- A task moves by being copied, after which its source is dropped; a crash in between
-- leaves two. So a claim is opened first, and whichever shows up first takes it.
function ops.open(source) return redis.call('SET', claim(source), 'open', 'NX', 'EX', CLAIM_TTL_S) and 1 or 0 end

-- The sources are known to be gone.
function ops.settle(...)
  for _, source in ipairs({...}) do redis.call('DEL', claim(source)) end
  return 0
end

-- Replies with the name under which this copy goes on, or '' if it is a duplicate.
function ops.arrive(source, copy, due, redelivered)
  if source ~= '' then
    local winner = redis.call('GET', claim(source))
    if winner == 'open' then
      redis.call('SET', claim(source), copy, 'KEEPTTL')
      if redis.call('ZSCORE', sent, source) then drop(source) end
    elseif winner and winner ~= copy then
      return ''
    end
    if due ~= '' then redis.call('ZREMRANGEBYSCORE', out, '-inf', due) end
  end
  -- A redelivered message may itself have been the source of a copy. If it beats that copy
  -- it takes a new name, so that its next move has a claim of its own.
  while redelivered == '1' do
    local winner = redis.call('GET', claim(copy))
    if not winner then break end
    if winner ~= 'open' and winner ~= 'itself' then return '' end
    redis.call('SET', claim(copy), 'itself', 'KEEPTTL')
    copy = copy .. '+'
  end
  return copy
end

-- Locks the line for one releaser. Replies {} if another has it, else {when it was to be
-- looked at, its arrival order in the queues, how long to hold off, then for each candidate:
-- entry, description and 'turn', 'now' or 'revoked'}.
function ops.checkout(most, lock_span, last_death)
  local busy = field('busy')
  if busy > now and busy <= now + lock_span then return {} end
  redis.call('HSET', line, 'busy', whole(now + lock_span))
  local reply, listed = {field('look'), field('order'), 0}, {}
  most = tonumber(most)
  for _, entry in ipairs(up_to(sent, now - SENT_KEPT, 500)) do drop(entry) end

  -- While releases sit in the broker, more would only delay other tenants. But they may
  -- have been purged from it, so one probe goes out now and then.
  local overdue = now - (first_score(out) or now)
  if overdue > OVERDUE then
    reply[3] = OVERDUE / 4
    if now - field('probed') < math.min(overdue / 2, 30e6) + OVERDUE then return reply end
    redis.call('HSET', line, 'probed', whole(now))
    most = 1
  end

  local function list(entry, why)
    if listed[entry] or #reply >= 3 + 3 * most then return end
    listed[entry] = true
    if why == 'now' and redis.call('HEXISTS', entries, 'r' .. entry) == 1 then why = 'revoked' end
    for _, value in ipairs({entry, redis.call('HGET', entries, 'i' .. entry), why}) do reply[#reply + 1] = value end
  end
  -- These may have been in the dead worker's hands. Sending again with no death to go by
  -- would double each task that a worker without this package has run.
  for _, entry in ipairs(up_to(sent, tonumber(last_death), most)) do list(entry, 'now') end
  for _, entry in ipairs(up_to(exits, now, most)) do list(entry, 'now') end
  for _, entry in ipairs(redis.call('ZRANGE', order, 0, most - 1)) do list(entry, 'turn') end
  return reply
end

-- Replies for each entry with its message, or '' if an earlier copy got through.
function ops.fetch(...)
  local reply = {}
  for _, entry in ipairs({...}) do
    local message = redis.call('HGET', entries, 'm' .. entry)
    local first = message and ops.open(entry) or 0
    local unclaimed = message and redis.call('GET', claim(entry)) == 'open'
    if message and first == 0 then redis.call('SET', claim(entry) .. ':twice', 1, 'EX', CLAIM_TTL_S) end
    reply[#reply + 1] = unclaimed and message or ''
  end
  return reply
end

-- Takes what the broker now has out of line, and unlocks. The rest are pairs of entry and due time.
-- Replies {the line's length, when to look next, or 0 if the line is gone}.
function ops.commit(look, arrival, ...)
  local released = {...}
  for i = 1, #released, 2 do
    local entry, due = released[i], released[i + 1]
    redis.call('ZREM', order, entry)
    redis.call('ZREM', exits, entry)
    if redis.call('GET', claim(entry)) == 'open' and redis.call('HEXISTS', entries, 'i' .. entry) == 1 then
      redis.call('ZADD', out, due, entry)
      redis.call('ZADD', sent, whole(now), entry)
    else
      drop(entry)
    end
  end
  if redis.call('EXISTS', entries) == 0 then
    redis.call('DEL', line, out)
    return {0, 0}
  end
  local length, oldest_sent = redis.call('ZCARD', order), first_score(sent)
  look = math.min(length > 0 and tonumber(look) or math.huge, math.max(first_score(exits) or math.huge, now))
  if oldest_sent then look = math.min(look, now + math.min(math.max(now - oldest_sent, OVERDUE), 30e6)) end
  redis.call('HSET', line, 'look', whole(look), 'order', arrival, 'busy', 0)
  return {length, look}
end

function ops.revoke(entry)
  if redis.call('ZSCORE', order, entry) then revoke(entry) end
  return 0
end

-- Revokes a batch from the head, and replies with its size.
function ops.purge(most)
  local batch = redis.call('ZRANGE', order, 0, most - 1)
  for _, entry in ipairs(batch) do revoke(entry) end
  return #batch
end

-- Replies {length, the earliest arrival in ms, an entry's rank (-1 if it is not in line),
-- its description}. The entry defaults to the first.
function ops.describe(entry)
  local oldest, from = 0, 0
  while true do
    local score = tonumber(redis.call('ZRANGEBYSCORE', order, whole(from), '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2])
    if not score then break end
    local arrival = score % PRIORITY_BAND
    if oldest == 0 or arrival < oldest then oldest = arrival end
    from = score - arrival + PRIORITY_BAND
  end
  if entry == '' then entry = redis.call('ZRANGE', order, 0, 0)[1] or '' end
  return {redis.call('ZCARD', order), oldest, redis.call('ZRANK', order, entry) or -1,
          redis.call('HGET', entries, 'i' .. entry) or ''}
end

return ops[ARGV[1]](unpack(ARGV, 2))
