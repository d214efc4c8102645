-- Opens every script. All times are microseconds on Redis's clock.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local ttl_margin_ms = 2
