-- The rate that an adaptive throttle has learned. It spaces calls evenly, on top of the declared
-- limits, until it has grown back to the declared rate. Rates are tokens per microsecond.
--   R  the rate at which the API last refused     S  when that was
--   N  calls since, and T their cost              O  those of them that were not refused
--   G  the calls that the API's headers allow     V  when the next call may go
--   C  the cost of the last call, which turns G into tokens
--   K  refusals in a row                          J  when all this is forgotten
local LESSON_KEPT = 600e6

local function forget_lesson(state)
  for field in string.gmatch('RSNTOGCVKJ', '.') do state[field] = nil end
end

local function declared_rate(bucket)
  local meter = bucket.spec.meters[1]
  if not meter or meter[1] == 'slots' or type(meter[3]) == 'table' then return end
  return meter[1] == 'bucket' and meter[3] or meter[2] / meter[3]
end

-- After a cut the rate climbs a cubic curve: from 0.87 R to R in four seconds or 40 calls,
-- whichever take longer, then ever faster. So an idle tenant's rate stays where it was.
local function learned_rate(bucket)
  local state = bucket.state
  local stated = state.G and state.G * (bucket.spec.cost > 0 and bucket.spec.cost or state.C or 1)
  if not state.R then return stated end
  local x = min(state.N / 40, (bucket.now - state.S) / 4e6) - 1
  return min(state.R * (1 + 0.13 * x ^ 3), stated or math.huge)
end

local function settle_lesson(bucket)
  local state = bucket.state
  if not state.J then return end
  local rate, ceiling = learned_rate(bucket), declared_rate(bucket)
  if state.J <= bucket.now or not (rate and ceiling) or min(rate, state.G or rate) >= ceiling then
    forget_lesson(state)
  elseif rate < ceiling then
    bucket.learned = rate
  else -- this call is so costly that the declared rate binds, but cheaper ones may follow
    state.C = bucket.spec.cost > 0 and bucket.spec.cost or state.C
  end
end

local function learned_wait(bucket, ahead)
  return max((bucket.state.V or 0) - bucket.now, bucket.pause) + ahead / bucket.learned
end

local function charge_lesson(bucket, cost, delay)
  local state = bucket.state
  state.V = ceil(max(state.V or 0, bucket.now + delay) + cost / bucket.learned)
  state.C = cost
  if state.R then
    state.N, state.T, state.O = state.N + 1, state.T + cost, state.O + 1
    state.J = max(state.J, state.V + LESSON_KEPT)
  end
end

-- The API has refused a call that was sent `age` ago. Returns how long to pause.
local function learn_from_refusal(bucket, age)
  local state, ceiling = bucket.state, declared_rate(bucket)
  local rate, cut = bucket.learned or ceiling, nil
  local cost = state.R and state.N > 0 and state.T / state.N or 1
  if not state.R then
    cut = state.C and bucket.learned or ceiling / 2
  elseif state.N > 0 and bucket.now - age >= state.S then -- the last cut did not answer it already
    state.O = max(state.O - 1, 0)
    local elapsed = bucket.now - state.S
    if state.O > 0 and elapsed >= max(300000, 3 * cost / rate) then
      -- What got through since the last cut is the best guess, within bounds.
      local is_far_off = elapsed < 3e6 or state.N - state.O > 2
      cut = min(rate, max(1.05 * state.O * cost / elapsed, rate * (is_far_off and 0.35 or 0.9)))
    elseif not state.p then
      state.K = min(state.K + 1, 30)
    end
  end
  if cut then
    state.R, state.S = max(cut, ceiling / 10000), bucket.now
    state.N, state.T, state.O, state.K = 0, 0, 0, 0
  end
  bucket.learned = learned_rate(bucket)
  local span = ceil(min(2 ^ state.K * cost / bucket.learned / 2, 300e6))
  state.J = max(state.J or 0, bucket.now + span + LESSON_KEPT)
  return span
end
