-- The head of the judging script: admits the commonest call (one token bucket with tokens
-- to spare and no line, pause or override) before Lua spends time on defining the rest.
-- Anything else falls through to judge.lua.
-- ARGV[3..5]  cost, tokens per microsecond and capacity; absent if the call is not that simple
-- reply       the bucket's debt afterwards, in millionths of a token
if ARGV[3] then
  local found = redis.call('MGET', KEYS[1], KEYS[2] or KEYS[1])
  if not (KEYS[2] and found[2]) then
    local rate, debt = ARGV[4] + 0, 0
    if found[1] then
      local stamp, stored, capacity = string.match(found[1], '^(%d+) (%S+) (%S+)$')
      local elapsed = capacity == ARGV[5] and now - stamp or -1
      debt = elapsed >= 0 and stored - elapsed * rate
      if debt and debt < 0 then debt = 0 end
    end
    if debt and (debt == 0 or debt + ARGV[3] <= ARGV[5] + 0) then
      debt = debt + ARGV[3]
      local state = string.format(debt % 1 == 0 and '%d %d %s' or '%d %.12g %s', now, debt, ARGV[5])
      local ttl_ms = string.format('%d', debt / rate / 1000 + ttl_margin_ms)
      redis.call('SET', KEYS[1], state, 'PX', ttl_ms)
      return debt * 1000000
    end
  end
end
