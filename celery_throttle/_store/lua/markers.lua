-- Lets only one copy of a moved message go on. A task moves by being copied, after which its
-- source is acknowledged, so a crash in between leaves two. A marker is set before the move:
-- 'open' until a copy shows up, and then the name of the copy that did.
-- KEYS[1]  the prefix of a line's markers
-- ARGV     the source that this message is a copy of, or ''; its own name; whether it was
--          redelivered; for a task that a version 1 worker released, its due time
-- reply    the name under which this copy goes on, or '' if another has gone ahead
local line = KEYS[1]
local source, copy, redelivered, due = unpack(ARGV)

local function marker(name) return line .. ':claim:' .. name end

if source ~= '' then
  local winner = redis.call('GET', marker(source))
  if winner == 'open' then
    redis.call('SET', marker(source), copy, 'KEEPTTL')
    if redis.call('ZREM', line .. ':sent', source) == 1 then -- version 1 kept the parked copy until now
      redis.call('HDEL', line .. ':entries', 'i' .. source, 'm' .. source, 'r' .. source)
      if redis.call('EXISTS', marker(source) .. ':twice') == 0 then redis.call('DEL', marker(source)) end
    end
  elseif winner and winner ~= copy then
    return ''
  end
  if due ~= '' then redis.call('ZREMRANGEBYSCORE', line .. ':out', '-inf', due) end
end
-- A redelivered message may itself have been the source of a copy. If it beats that copy
-- it takes a new name, so that its next move has a marker of its own.
while redelivered == '1' do
  local winner = redis.call('GET', marker(copy))
  if not winner then break end
  if winner ~= 'open' and winner ~= 'itself' then return '' end
  redis.call('SET', marker(copy), 'itself', 'KEEPTTL')
  copy = copy .. '+'
end
return copy
