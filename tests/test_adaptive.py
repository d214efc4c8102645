"""Learned limits, against an API on the replaced clock."""

import math

import pytest

from celery_throttle import Limits, Throttle

from .support.processes import wait_until


class HiddenLimit:
    """A token bucket that answers with bare 429s."""

    def __init__(self, clock, rate):
        self.clock, self.rate, self._debt, self._at = clock, rate, 0.0, 0.0

    def status(self):
        now = self.clock.now_us() / 1e6
        self._debt, self._at = max(0, self._debt - (now - self._at) * self.rate), now
        if self._debt + 1 > 3:
            return 429
        self._debt += 1
        return 200


def call_for(seconds, throttle, api):
    """As fast as the throttle allows: the share refused, and the share of the API's rate used."""
    ends, statuses = api.clock.now_us() + seconds * 1e6, []
    while api.clock.now_us() < ends:
        if decision := throttle.acquire("a"):
            statuses.append(api.status())
            throttle.observe("a", statuses[-1], {})
        else:
            api.clock.advance(math.ceil(decision.retry_after * 1e3) / 1e3)
    return statuses.count(429) / len(statuses), statuses.count(200) / (seconds * api.rate)


@pytest.mark.parametrize("clock", ["redis"], indirect=True)
@pytest.mark.parametrize("then", [5, 20])
def test_it_finds_a_hidden_limit_and_follows_it(clock, then):
    throttle, api = Throttle("api", per_second=50, adaptive=True), HiddenLimit(clock, 10)
    refused, used = call_for(60, throttle, api)
    assert refused < 0.05 and used > 0.85
    api.rate = then
    call_for(30, throttle, api)
    refused, used = call_for(30, throttle, api)
    assert refused < 0.05 and used > 0.85
    assert throttle.status("a").learned_rate == pytest.approx(then, rel=0.3)


def test_refusals_from_one_moment_cut_the_rate_once_and_for_one_tenant(clock):
    throttle = Throttle("api", per_second=50, burst=20, adaptive=True)
    assert all(throttle.acquire_many(["a"] * 20))
    throttle.observe("a", 429, {})
    once = throttle.status("a").learned_rate
    for _ in range(19):
        throttle.observe("a", 429, {})
    assert throttle.status("a").learned_rate == once < 50
    assert throttle.status("b").learned_rate is None
    assert all(throttle.acquire_many(["b"] * 20))


@pytest.mark.parametrize("clock", ["redis"], indirect=True)
def test_it_grows_back_to_the_declared_rate_and_no_further(clock):
    throttle, api = Throttle("api", per_second=20, adaptive=True), HiddenLimit(clock, 1000)
    throttle.observe("a", 429, {})
    call_for(20, throttle, api)
    assert throttle.status("a").learned_rate is None
    assert call_for(5, throttle, api)[1] * 1000 == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize(
    ("headers", "rate"),
    [
        ({"x-ratelimit-limit-requests": "120"}, 2),
        ({"RateLimit-Policy": '"burst";q=30;w=10, "day";q=1000;w=86400'}, 3),
        ({"X-RateLimit-Limit-Second": "4"}, 4),
        ({"X-RateLimit-Limit-Second": "400"}, None),  # the declared rate is a ceiling
        ({"X-RateLimit-Limit": "4"}, None),  # in what time?
        ({"x-ratelimit-limit-tokens": "60"}, None),
    ],
)
def test_it_learns_from_limit_headers(clock, headers, rate):
    throttle = Throttle("api", per_second=50, adaptive=True)
    throttle.observe("a", 200, headers)
    assert throttle.status("a").learned_rate == (rate and pytest.approx(rate))
    assert throttle.acquire("a")
    assert throttle.acquire("a").retry_after == pytest.approx(1 / (rate or 50), abs=1e-4)


@pytest.mark.parametrize("status", [200, 429])
def test_a_stated_limit_counts_calls_whatever_they_cost(clock, status):
    throttle = Throttle("api", per_minute=30_000, burst=30_000, adaptive=True)
    throttle.observe("a", status, {"x-ratelimit-limit-requests": "600", "retry-after": "1"})
    began = clock.now()
    for cost in (400, 10, 400, 10):
        throttle.wait("a", cost)
    assert 0.1 <= (clock.now() - began).total_seconds() < 6


def test_only_an_adaptive_throttle_learns_and_reset_forgets(clock):
    fixed, adaptive = Throttle("x", per_second=50), Throttle("y", per_second=50, adaptive=True)
    for throttle in (fixed, adaptive):
        throttle.observe("a", 429, {"X-RateLimit-Limit-Second": "4"})
    assert (fixed.status("a").learned_rate, adaptive.status("a").learned_rate <= 4) == (None, True)
    adaptive.reset("a")
    assert adaptive.status("a").learned_rate is None


def test_a_lower_override_is_the_new_ceiling(clock):
    throttle = Throttle("api", per_second=50, adaptive=True)
    throttle.observe("a", 200, {"X-RateLimit-Limit-Second": "10"})
    throttle.set_limits("a", Limits(per_second=2))
    assert throttle.acquire("a")
    assert throttle.acquire("a").retry_after == pytest.approx(0.5)


def test_a_task_that_is_sent_back_teaches_every_worker(fleet):
    workers = fleet(per_second=50, adaptive=True).start(2, processes=1)
    workers.app.send_task("act", ("a", 0, "send back")).get(60)
    wait_until(lambda: workers.throttle().status("a").learned_rate)
    assert "learned rate" in workers.cli("status", "api", "a").stdout
