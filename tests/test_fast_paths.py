"""Every shortcut gives the answers of the general script, which test_model.py holds to a model."""

import asyncio
import gc
import itertools
import time
import warnings

import pytest
from celery import Celery
from hypothesis import given, settings
from hypothesis import strategies as st

from celery_throttle import Limits, Throttle
from celery_throttle._limiter import judge
from celery_throttle._limiter.budget import Claim
from celery_throttle._store.buckets import TAKE

from .conftest import START
from .support.processes import wait_until
from .test_model import steps_ms

names = (f"t{n}" for n in itertools.count())
limits = st.fixed_dictionaries(
    {},
    optional={
        "per_second": st.integers(3, 8),
        "per_minute": st.integers(3, 40),
        "per_hour": st.integers(3, 60),
        "per_day": st.integers(3, 30),
        "per_month": st.integers(3, 50),
    },
).filter(bool)
algorithms = st.sampled_from(["token_bucket", "sliding_window", "fixed_window"])
steps = steps_ms | st.just(17 * 86_400_000)
calls = st.lists(st.tuples(steps, st.sampled_from([1, 1, 2, 3, 0.5, 0])), min_size=10, max_size=25)


def the_general_way(throttle, cost):
    # The fast path takes no call that says since when it has waited.
    claim = Claim(throttle._budget(), "a", cost)
    return judge.conclude(claim, judge.take((claim,), {**TAKE, "since": 2**52}, 0)).decision()


def figures(decision):
    numbers = [decision.allowed, decision.retry_after, decision.remaining, decision.reset_after]
    return numbers + [number for usage in decision.limits for number in usage[1:]]


@pytest.mark.core
@pytest.mark.parametrize("clock", ["redis"], indirect=True)
@settings(max_examples=60)
@given(limits=limits, algorithm=algorithms, burst=st.sampled_from([None, 3, 6]), calls=calls)
def test_acquire_in_all_its_forms(clock, limits, algorithm, burst, calls):
    clock.move_to(START)
    if limits.keys() - {"per_day", "per_month"}:
        limits = {**limits, "algorithm": algorithm, "burst": burst}
    general, alone, batched = (Throttle(next(names), **limits) for _ in range(3))
    planned = Throttle(next(names), per_hour=1, overrides=lambda _: Limits(**limits))
    for step_ms, cost in calls:
        clock.advance(step_ms / 1000)
        expected = [figures(the_general_way(general, cost)) for _ in range(2)]
        for decisions in (
            [alone.acquire("a", cost), alone.acquire("a", cost)],
            [planned.acquire("a", cost), planned.acquire("a", cost)],
            batched.acquire_many(["a", "a"], cost),
        ):
            for decision, numbers in zip(decisions, expected, strict=True):
                assert figures(decision) == pytest.approx(numbers, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["token_bucket", "sliding_window", "fixed_window"])
def test_the_usual_check_reads_once_and_writes_once(make, server, algorithm):
    throttle = make(per_hour=10**6, burst=10**5, per_day=10**6, algorithm=algorithm)
    throttle.acquire("a")
    server.client.config_resetstat()
    assert all(throttle.acquire("a") for _ in range(100))
    assert (server.calls("evalsha"), server.calls("mget"), server.calls("set")) == (100, 100, 100)


@pytest.mark.core
class TestOnTheEventLoop:
    async def warm(self, throttle, monkeypatch):
        """Returns once a check needs no thread. From then on, threads are counted."""
        to_thread, self.threads = asyncio.to_thread, 0

        def counted(*arguments):
            self.threads += 1
            return to_thread(*arguments)

        monkeypatch.setattr(asyncio, "to_thread", counted)
        for n in range(1000):
            self.threads = 0
            await throttle.aio.acquire(f"warm{n}")
            if not self.threads:
                return
            await asyncio.sleep(0.01)
        pytest.fail("every check went through a thread")

    def test_many_at_once_get_their_own_answers(self, make, monkeypatch):
        throttle = make(per_hour=5, burst=5)

        async def main():
            await self.warm(throttle, monkeypatch)
            costs = [1 + n % 5 for n in range(200)]
            first = await asyncio.gather(*map(throttle.aio.acquire, range(200), costs))
            assert [decision.remaining for decision in first] == [5 - cost for cost in costs]
            again = await asyncio.gather(*(throttle.aio.acquire("a") for _ in range(50)))
            assert (sum(map(bool, again)), self.threads) == (5, 0)

        asyncio.run(main())

    def test_a_cancelled_check_does_not_pass_its_answer_on(self, make, monkeypatch):
        throttle = make(per_hour=5, burst=5)

        async def main():
            await self.warm(throttle, monkeypatch)
            cancelled = asyncio.ensure_future(throttle.aio.acquire("a", 5))
            await asyncio.sleep(0)
            cancelled.cancel()
            assert (await throttle.aio.acquire("b")).remaining == 4

        asyncio.run(main())

    def test_controls_a_lost_script_and_an_outage(self, make, server, monkeypatch):
        throttle = make(per_hour=5, burst=5, on_error="closed")

        async def main():
            await self.warm(throttle, monkeypatch)
            throttle.pause("paused"), throttle.set_limits("more", Limits(per_hour=9, burst=9))
            assert (await throttle.aio.acquire("paused")).limited_by == "paused"
            assert (await throttle.aio.acquire("more")).remaining == 8
            server.client.script_flush()
            assert (await throttle.aio.acquire("a")).remaining == 4
            server.kill()
            decision = await throttle.aio.acquire("a")
            assert (decision.allowed, decision.degraded) == (False, True)

        asyncio.run(main())

    def test_one_loop_after_another(self, make, monkeypatch):
        throttle = make(per_hour=5, burst=5)

        async def main():
            await self.warm(throttle, monkeypatch)
            return (await throttle.aio.acquire("a")).remaining

        assert [asyncio.run(main()) for _ in range(3)] == [4, 3, 2]

    def test_a_loop_that_is_dropped_takes_its_connection_along(self, make, server, monkeypatch):
        throttle = make(per_hour=5, burst=5)
        for _ in range(5):
            asyncio.new_event_loop().run_until_complete(self.warm(throttle, monkeypatch))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)  # the loops were never closed
            wait_until(lambda: gc.collect() >= 0 and len(server.client.client_list()) <= 2)

    def test_a_blocked_loop_is_no_outage(self, server, monkeypatch):
        Celery("test").conf.update(throttle_url=server.url, throttle_timeout=1)
        throttle = Throttle("api", per_hour=5, burst=5)

        async def block():
            time.sleep(1.2)
            server.client.client_pause(100)  # as if it were far away

        async def main():
            await self.warm(throttle, monkeypatch)
            *decisions, _ = await asyncio.gather(*map(throttle.aio.acquire, "ab"), block())
            assert [decision.degraded for decision in decisions] == [False, False]

        asyncio.run(main())

    def test_a_frozen_redis_is_an_outage(self, server, monkeypatch):
        Celery("test").conf.update(throttle_url=server.url, throttle_timeout=1)
        throttle = Throttle("api", per_hour=5, burst=5)

        async def main():
            await self.warm(throttle, monkeypatch)
            server.freeze()
            decisions = await asyncio.gather(*map(throttle.aio.acquire, "ab"))
            assert [decision.degraded for decision in decisions] == [True, True]

        asyncio.run(main())
