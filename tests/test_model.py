"""The scripts and the local fallback against a plain model that remembers every start."""

import itertools
from fractions import Fraction

from hypothesis import given, settings
from hypothesis import strategies as st

from celery_throttle import Throttle
from celery_throttle._store.buckets import TAKE
from celery_throttle._store.local import LocalLimiter

from .conftest import START

names = (f"t{n}" for n in itertools.count())
limits = st.fixed_dictionaries(
    {
        "per_second": st.integers(3, 8),
        "algorithm": st.sampled_from(["token_bucket", "sliding_window", "fixed_window"]),
    },
    optional={
        "burst": st.integers(3, 6),
        "per_minute": st.integers(3, 20),
        "per_day": st.integers(3, 30),
    },
)
steps_ms = st.sampled_from([0, 0, 0, 1, 125, 333, 999, 1000, 30_000, 60_000, 57_599_000])
calls = st.lists(st.tuples(steps_ms, st.integers(1, 3)), min_size=10, max_size=30)


def fits(limits, starts, now, cost):
    def used(since):
        return cost + sum(c for at, c in starts if since(at))

    rate, burst = limits["per_second"], limits.get("burst", 0)
    if limits["algorithm"] == "sliding_window":
        first = used(lambda at: at > now - 1) <= rate + burst
    elif limits["algorithm"] == "fixed_window":
        first = used(lambda at: at // 1 == now // 1) <= rate + burst
    else:  # every interval that ends now
        first = all(
            used(lambda at, t=t: at >= t) <= (burst or cost) + rate * (now - t) for t, _ in starts
        )
    return (
        first
        and used(lambda at: at > now - 60) <= limits.get("per_minute", 1e9)
        and used(lambda at: at // 86400 == now // 86400) <= limits.get("per_day", 1e9)
    )


@settings(max_examples=50)
@given(limits=limits, calls=calls)
def test_the_script_admits_exactly_what_the_model_does(clock, limits, calls):
    clock.move_to(START)
    throttle, starts = Throttle(next(names), **limits), []
    for step_ms, cost in calls:
        clock.advance(step_ms / 1000)
        now = Fraction(clock.now_us(), 10**6)
        decision = throttle.acquire("a", cost)
        assert decision.allowed == fits(limits, starts, now, cost)
        if decision:
            starts.append((now, cost))
        else:
            wait = Fraction(round(decision.retry_after * 10**6), 10**6)
            assert fits(limits, starts, now + wait, cost)
            assert not fits(limits, starts, now + wait - Fraction(2, 10**6), cost)


@settings(max_examples=100)
@given(limits=limits, calls=calls)
def test_the_local_fallback_admits_nothing_that_the_model_refuses(throttle_clock, limits, calls):
    throttle_clock.move_to(START)
    budget, local, starts = Throttle("t", **limits)._budget(), LocalLimiter(), []
    for step_ms, cost in calls:
        throttle_clock.advance(step_ms / 1000)
        now = Fraction(throttle_clock.now_us(), 10**6)
        if local.judge([budget.bucket("a", cost)], TAKE).verdict == "taken":
            assert fits(limits, starts, now + Fraction(1, 10**6), cost)
            starts.append((now, cost))
    assert starts
