"""The limits, under a replaced clock, on fakeredis and on a real server."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from celery_throttle import Limits, RateLimited, Throttle

pytestmark = pytest.mark.core


def admitted(throttle, tries, tenant="a"):
    return sum(map(bool, throttle.acquire_many([tenant] * tries)))


def test_retry_after_of_an_empty_bucket_is_one_token_and_is_enough(clock):
    throttle = Throttle("t", per_minute=1000, burst=500)
    assert admitted(throttle, 501) == 500
    refusal = throttle.acquire("a")
    assert (refusal.allowed, refusal.limited_by, refusal.remaining) == (False, "per_minute", 0)
    assert refusal.retry_after == approx(0.06, abs=2e-6)
    assert refusal.reset_after == approx(30, abs=1e-5)
    clock.advance(refusal.retry_after - 0.001)
    assert not throttle.acquire("a")
    clock.advance(0.001)
    assert throttle.acquire("a").retry_after == 0.0


def test_without_burst_starts_are_evenly_spaced(clock):
    throttle, starts = Throttle("t", per_second=3), 0
    for _ in range(201):
        starts += admitted(throttle, 2)
        clock.advance(0.05)
    assert 29 <= starts <= 31


def test_without_burst_a_cost_holds_the_next_call_back(clock):
    throttle = Throttle("t", per_second=2)
    assert throttle.acquire("a", cost=10)
    assert throttle.acquire("a").retry_after == approx(5)


def test_fixed_window_with_a_daily_cap(clock):
    throttle = Throttle("t", per_minute=1000, burst=500, per_day=100_000, algorithm="fixed_window")
    assert throttle.acquire("a", cost=1499)
    assert admitted(throttle, 2) == 1
    assert throttle.acquire("a").retry_after == approx(60)
    for _ in range(65):
        clock.advance(60)
        assert throttle.acquire("a", cost=1500)
    clock.advance(60)
    assert throttle.acquire("a", cost=1000)
    refusal = throttle.acquire("a")
    assert refusal.limited_by == "per_day"
    clock.advance(refusal.retry_after)
    assert clock.now().isoformat() == "2027-01-16T00:00:00+00:00"
    assert throttle.acquire("a")


def test_a_longer_rate_is_a_sliding_ceiling(clock):
    throttle = Throttle("t", per_second=10, burst=10, per_minute=15)
    assert admitted(throttle, 20) == 10
    clock.advance(30)
    assert admitted(throttle, 20) == 5
    assert throttle.acquire("a").retry_after == approx(30)
    clock.advance(30)
    assert admitted(throttle, 20) == 10


@pytest.mark.parametrize("algorithm", ["token_bucket", "sliding_window", "fixed_window"])
def test_a_clock_step_back_gives_no_tokens_and_no_lock_out(clock, algorithm):
    throttle = Throttle("t", per_second=5, burst=5, algorithm=algorithm)
    capacity = admitted(throttle, 20)
    clock.advance(-3600)
    refusal = throttle.acquire("a")
    assert not refusal
    assert 0.1 < refusal.retry_after <= 1
    clock.advance(1)
    assert admitted(throttle, 20) == capacity
    assert not throttle.acquire("a")


def test_a_live_limit_applies_at_once_with_no_lock_out_and_no_free_burst(clock):
    throttle = Throttle("t", per_minute=1)
    assert admitted(throttle, 5) == 1
    throttle.set_limits("a", Limits(per_second=100))
    assert throttle.acquire("a").retry_after == approx(0.01)
    throttle.set_limits("a", Limits(per_second=100, burst=500))
    assert admitted(throttle, 600) == 499
    throttle.set_limits("a", Limits(per_second=1, burst=5))
    assert throttle.acquire("a").retry_after == approx(1)
    throttle.set_limits("a", None)
    assert throttle.acquire("a").retry_after == approx(60)


def test_precedence_of_limits(clock):
    throttle = Throttle("t", per_day=1, overrides={42: Limits(per_day=2)})
    other_process = Throttle("t", per_day=1, overrides=lambda tenant: {"per_day": 2})

    def in_force(tenant):
        status = throttle.status(tenant)
        return status.limits.per_day, status.source

    assert in_force("x") == (1, "declared")
    assert in_force("42") == (2, "overrides")
    other_process.set_limits(Throttle.ALL, Limits(per_day=3), ttl=20)
    other_process.set_limits(42, Limits(per_day=4), ttl=10)
    assert in_force(42) == (4, "set_limits")
    assert admitted(throttle, 9, "x") == 3
    clock.advance(10)
    assert in_force(42) == (3, "set_limits for all")
    clock.advance(10)
    assert in_force(42) == (2, "overrides")


@pytest.mark.parametrize("limit", ["per_second", "per_day", "per_month"])
def test_under_a_limit_of_zero_nothing_runs(clock, limit):
    throttle = Throttle("t", **{limit: 0})
    refusal = throttle.acquire("a")
    assert (refusal.allowed, refusal.limited_by, refusal.retry_after) == (False, limit, 60)
    with pytest.raises(RateLimited):
        throttle.wait("a", timeout=10**6)


def test_a_cost_that_can_never_fit_is_an_error_with_both_numbers(clock):
    throttle = Throttle("t", per_second=1, burst=5)
    with pytest.raises(ValueError, match=r"cost 10 .* burst allows 5"):
        throttle.wait("a", cost=10)
    Throttle("t", per_second=1).set_limits("a", Limits(per_second=1, burst=10))
    assert throttle.acquire("a", cost=10)


def test_a_refusal_by_one_limit_charges_no_other(clock):
    throttle = Throttle("t", per_minute=1, per_hour=50, per_day=50)
    assert admitted(throttle, 101) == 1
    assert [usage.used for usage in throttle.status("a").usage] == [1, 1, 1]


@pytest.mark.parametrize(("day", "hours"), [((2027, 3, 28), 23), ((2027, 10, 31), 25)])
def test_a_daily_quota_resets_at_local_midnight(clock, day, hours):
    clock.move_to(datetime(*day, tzinfo=ZoneInfo("Europe/Paris")))
    throttle = Throttle("t", per_day=1, timezone="Europe/Paris")
    assert throttle.acquire("a")
    assert throttle.acquire("a").retry_after == hours * 3600
    clock.advance(hours * 3600 - 1)
    assert not throttle.acquire("a")
    clock.advance(1)
    assert admitted(throttle, 2) == 1


def test_a_monthly_quota_resets_on_the_first(clock):
    throttle = Throttle("t", per_month=2)
    assert admitted(throttle, 3) == 2
    throttle.wait("a")
    assert clock.now().isoformat() == "2027-02-01T00:00:00+00:00"


@pytest.mark.parametrize("algorithm", ["token_bucket", "sliding_window"])
def test_wait_uses_the_whole_rate(clock, algorithm):
    throttle, began = Throttle("t", rate="1/100ms", algorithm=algorithm), clock.now()
    for _ in range(21):
        assert throttle.wait("a")
    assert (clock.now() - began).total_seconds() == approx(2, abs=1e-4)


def test_wait_gives_up_at_once_and_leaves_no_place_behind(clock):
    throttle, began = Throttle("t", per_minute=1), clock.now()
    throttle.wait("a")
    with pytest.raises(RateLimited, match="per_minute") as caught:
        throttle.wait("a", timeout=59)
    assert (caught.value.retry_after, clock.now()) == (approx(60), began)
    assert throttle.status("a").waiting == 0


@pytest.mark.parametrize(
    "limits",
    [
        {"per_hour": 1, "burst": 10},
        {"per_hour": 10, "algorithm": "sliding_window"},
        {"per_day": 10},
    ],
)
def test_adjust_charges_and_refunds_but_never_above_capacity(clock, limits):
    throttle = Throttle("t", **limits)
    throttle.acquire("a", cost=4)
    for amount, remaining in [(3, 3), (-5, 8), (-50, 10), (50, 0)]:
        throttle.adjust("a", amount)
        assert throttle.status("a").remaining == remaining
    throttle.reset("a")
    assert admitted(throttle, 11) == 10


@pytest.mark.parametrize("target", ["a", Throttle.ALL])
def test_pause_resume_and_reset(clock, target):
    throttle = Throttle("t", per_day=2)
    throttle.pause(target, 30)
    assert (throttle.acquire("a").limited_by, throttle.acquire("a").retry_after) == ("paused", 30)
    assert bool(throttle.acquire("b")) == (target == "a")
    clock.advance(30)
    assert throttle.acquire("a")
    throttle.pause(target)
    clock.advance(timedelta(hours=1))
    assert (throttle.status("a").paused, throttle.status("a").pause_cause) == (True, "manual")
    throttle.resume(target)
    assert admitted(throttle, 5) == 1
    throttle.reset(target)
    assert admitted(throttle, 5) == 2


def test_a_shared_throttle_is_one_bucket(clock):
    throttle = Throttle("t", per_day=3, shared=True)
    assert [bool(throttle.acquire(tenant)) for tenant in ("a", "b", None, "c")] == [True] * 3 + [
        False
    ]


def test_shadow_mode_says_what_would_have_waited(clock):
    throttle, began = Throttle("t", per_minute=1, shadow=True), clock.now()
    assert [(d.allowed, d.limited_by) for d in throttle.acquire_many(["aa", "aa"])] == [
        (True, None),
        (True, "per_minute"),
    ]
    assert throttle.wait("aa")
    assert clock.now() == began


def test_a_slot_is_held_until_the_block_ends(clock):
    throttle = Throttle("t", concurrency=2)
    with throttle.hold("a"), throttle.hold("a"):
        with pytest.raises(RateLimited, match="concurrency"), throttle.hold("a", timeout=0.3):
            pass
        assert throttle.acquire("a")
    assert throttle.status("a").remaining == 2


@pytest.mark.parametrize(
    ("limits", "total"),
    [({"per_hour": 1, "burst": 10}, 10), ({"per_hour": 1}, 1), ({"per_day": 3}, 3)],
)
def test_shards_admit_the_total_and_no_more(clock, limits, total):
    throttle = Throttle("t", shards=4, **limits)
    assert admitted(throttle, 30) == total
    throttle.set_limits("b", Limits(per_day=7))
    assert admitted(Throttle("t", shards=4, **limits), 30, "b") == 7
    throttle.reset("a")
    assert throttle.status("a").remaining == total
