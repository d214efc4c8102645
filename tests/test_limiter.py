"""`Throttle` on a real server and the real clock."""

import asyncio
import multiprocessing
import threading
import time

import pytest
import redis

from celery_throttle import Limits, RateLimited, Throttle
from celery_throttle._limiter import slots

from .support.processes import wait_until

pytestmark = pytest.mark.core

AWKWARD_IDS = ["a", "A", "{a}", "}{", "a:b", "a%3Ab", "*", "", "%", "!api", "a+1", "é", "e\u0301",
               "\x1b[2J\n", "\udc80", "x" * 500, "x" * 501]  # fmt: skip


def test_eight_processes_racing_get_exactly_the_capacity(make):
    throttle, fork = make(rate="1/day", burst=500), multiprocessing.get_context("fork")
    throttle.acquire("so that the children inherit a connection")
    barrier, counts = fork.Barrier(8), fork.SimpleQueue()

    def race():
        barrier.wait()
        counts.put(sum(bool(throttle.acquire("a")) for _ in range(200)))

    racers = [fork.Process(target=race) for _ in range(8)]
    for racer in racers:
        racer.start()
    assert sum(counts.get() for _ in racers) == 500
    for racer in racers:
        racer.join()


def test_all_limits_take_one_round_trip(make, server):
    throttle = make(per_second=99, burst=99, per_minute=99, per_day=99, per_month=99)
    throttle.acquire("a")
    before = server.calls()
    assert all(throttle.acquire("a") for _ in range(10))
    assert server.calls() - before == 10


def test_every_key_expires_but_not_before_its_bucket_is_full(make, server):
    throttle = make(per_minute=1, per_hour=5, concurrency=1)
    with throttle.hold("a"):
        assert all(server.client.pttl(key) > 0 for key in server.client.keys("*"))
    make("bucket", per_minute=1).acquire("a")
    began = time.monotonic()
    decision = make("bucket", per_minute=1).acquire("a")
    ttl_s = server.client.pttl("throttle:1:{a}:bucket") / 1000
    assert ttl_s + time.monotonic() - began >= decision.reset_after


def test_tenants_seen_once_leave_nothing(make, server):
    assert all(make(per_second=5).acquire_many(range(10_000)))
    wait_until(lambda: server.client.keys() == [b"throttle:1:{!}:throttles"])


def test_different_ids_never_share_a_bucket(make):
    throttle = make(per_hour=1)
    assert all(throttle.acquire_many(AWKWARD_IDS))
    assert not any(throttle.acquire_many(AWKWARD_IDS))
    assert make("b:c", per_hour=1).acquire("a")
    assert make("c", per_hour=1).acquire("a:b")


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("decode", [False, True])
def test_any_client_gives_the_same_answers(make, server, protocol, decode):
    client = redis.Redis("127.0.0.1", server.port, protocol=protocol, decode_responses=decode)
    throttle = make(per_hour=1, burst=2, client=client)
    assert [d.allowed for d in throttle.acquire_many(["a"] * 3)] == [True, True, False]
    throttle.set_limits("a", Limits(per_hour=1, burst=3))
    assert (throttle.status("a").remaining, throttle.acquire("a").degraded) == (1, False)


def test_with_a_url_it_needs_no_app_and_without_one_it_says_what_to_set(server):
    assert Throttle("t", per_hour=1, url=server.url).acquire("a")
    with pytest.raises(ValueError, match="throttle_url"):
        Throttle("t", per_hour=1).acquire("a")


def test_waiters_go_in_order_of_arrival(make):
    throttle, served, threads = make(per_hour=1), [], []
    throttle.acquire("a")
    for n in range(3):
        threads.append(threading.Thread(target=lambda n=n: (throttle.wait("a"), served.append(n))))
        threads[-1].start()
        wait_until(lambda: throttle.status("a").waiting == len(threads))
    assert throttle.acquire("a").retry_after > 3 * 3600
    throttle.set_limits("a", Limits(per_second=0.5))
    for thread in threads:
        thread.join()
    assert served == [0, 1, 2]


def test_a_dead_holders_slot_frees_itself_and_a_live_one_keeps_it(make, monkeypatch):
    monkeypatch.setattr(slots, "LEASE_S", 3.0)
    throttle, fork = make(concurrency=1), multiprocessing.get_context("fork")

    def hold():
        with throttle.hold("a"):
            time.sleep(100)

    holder = fork.Process(target=hold)
    holder.start()
    try:
        wait_until(lambda: throttle.status("a").remaining == 0)
        with pytest.raises(RateLimited), throttle.hold("a", timeout=4):
            pass
    finally:
        holder.kill()
    with throttle.hold("a", timeout=30) as decision:
        assert decision


def test_overrides_are_cached_and_their_last_answer_outlives_a_failure(make):
    asked = []

    def plan(tenant):
        asked.append(tenant)
        if len(asked) > 1:
            raise OSError("the database is out")
        return Limits(per_day=10**6)

    throttle, checks = make(overrides=plan), 0
    while len(asked) < 2:
        checks += 1
        assert throttle.acquire("a").limits[0].limit == 10**6
    assert checks > 2


def test_aio_leaves_the_loop_running_while_redis_is_frozen(make, server):
    async def main():
        server.freeze()
        check = asyncio.ensure_future(make(per_hour=1).aio.acquire("a"))
        await asyncio.sleep(0.2)
        assert not check.done()
        server.thaw()
        return await check

    assert not asyncio.run(main()).degraded


def test_aio_leaks_no_slot_or_place_wherever_it_is_cancelled(make):
    throttle = make(concurrency=3)

    async def hold():
        async with throttle.aio.hold("a"):
            await asyncio.sleep(100)

    async def main():
        for step in range(20):
            holders = [asyncio.ensure_future(hold()) for _ in range(5)]
            await asyncio.sleep(step / 4000)
            for _ in range(2):
                for holder in holders:
                    holder.cancel()
                await asyncio.sleep(0)
            await asyncio.gather(*holders, return_exceptions=True)

    asyncio.run(main())
    assert (throttle.status("a").remaining, throttle.status("a").waiting) == (3, 0)
