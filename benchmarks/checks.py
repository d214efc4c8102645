"""Single checks on loopback, beside `limits`, `throttled-py` and `pyrate-limiter`."""

from __future__ import annotations

import asyncio
import itertools
import logging
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Collection, Sequence
from functools import cache, partial
from typing import Any

import limits
import limits.aio.strategies
import pyrate_limiter as pyrate
import throttled
import throttled.asyncio

from celery_throttle import Limits, Throttle
from celery_throttle._store.buckets import TAKE, judge_command
from tests.support.processes import RedisServer, free_port, wait_until

from .report import interleaved, table

Check = Callable[[str], object]
PER_HOUR = 100_000  # never reached, yet slow enough that buckets are in use between checks
HOURLY = f"{PER_HOUR}/hour"
HEADER = ["", "µs per check", "the fastest peer", "its µs", "our rate against it"]
TENANTS = [f"tenant-{n}" for n in range(500)]
MINIMAL_GCRA = """
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local due = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + ARGV[1]
if due - now > tonumber(ARGV[2]) then return due - now - ARGV[2] end
redis.call('SET', KEYS[1], string.format('%d', due), 'PX', math.ceil((due - now) / 1000))
return 0
"""


def peers(server: RedisServer, algorithm: str) -> dict[str, Check]:
    """For a token bucket, each with its fastest algorithm too."""
    storage, hourly = limits.storage.storage_from_string(server.url), limits.parse(HOURLY)
    strategies, using = {
        "token_bucket": (["fixed-window"], ["fixed_window", "gcra"]),
        "fixed_window": (["fixed-window"], ["fixed_window"]),
        "sliding_window": (["moving-window", "sliding-window-counter"], ["sliding_window"]),
    }[algorithm]
    found: dict[str, Check] = {
        f"limits, {name}": partial(limits.strategies.STRATEGIES[name](storage).hit, hourly, name)
        for name in strategies
    }
    for name in using:
        store = throttled.RedisStore(server=server.url)
        limiter = throttled.Throttled(using=name, quota=throttled.per_hour(PER_HOUR), store=store)
        found[f"throttled-py, {name}"] = lambda key, limit=limiter.limit: not limit(key).limited

    @cache
    def limiter_of(key: str) -> Any:
        rates = [pyrate.Rate(PER_HOUR, pyrate.Duration.HOUR)]
        return pyrate.Limiter(
            pyrate.StateBucket(rates, store=pyrate.RedisStateStore(server.client, key))
        )

    if algorithm == "token_bucket":  # it may keep a thread for each key, so it gets only a few
        found["pyrate-limiter"] = lambda key: limiter_of(key[-1]).try_acquire(key, blocking=False)
    return found


def mean_us(check: Check, tenants: Sequence[str]) -> float:
    began = time.perf_counter()
    for tenant in tenants:
        if not check(tenant):
            raise AssertionError("a check was refused, so the comparison is not fair")
    return (time.perf_counter() - began) / len(tenants) * 1e6


def single_checks(server: RedisServer) -> None:
    def ours(name: str, **keywords: Any) -> Throttle:
        return Throttle(name, per_hour=PER_HOUR, url=server.url, on_error="closed", **keywords)

    plan = Limits(per_hour=PER_HOUR * 2, burst=PER_HOUR)
    bucket = ours("bucket", burst=PER_HOUR)
    contests: dict[str, dict[str, Check]] = {
        "token_bucket": {
            "token bucket": bucket.acquire,
            "token bucket with overrides": ours("plans", overrides=lambda _: plan).acquire,
        },
        "fixed_window": {"fixed window": ours("fixed", algorithm="fixed_window").acquire},
        "sliding_window": {"sliding window": ours("sliding", algorithm="sliding_window").acquire},
    }
    rows = []
    for algorithm, checks in contests.items():
        server.client.flushall()
        others = peers(server, algorithm)
        trials = {name: partial(mean_us, c, TENANTS) for name, c in {**checks, **others}.items()}
        if algorithm == "token_bucket":
            many = partial(mean_us, lambda _: all(bucket.acquire_many(TENANTS)), ["batch"])
            trials["acquire_many"] = lambda many=many: many() / len(TENANTS)
        rows += against_the_fastest(interleaved(trials, 31), others)
    table("One thread, one limit", HEADER, rows)


def against_the_fastest(took_us: dict[str, float], others: Collection[str]) -> list[list[str]]:
    peer = min(others, key=took_us.__getitem__)
    return [
        [name, f"{us:.1f}", peer, f"{took_us[peer]:.1f}", f"{took_us[peer] / us:.2f}x"]
        for name, us in took_us.items()
        if name not in others
    ]


def on_the_event_loop(server: RedisServer) -> None:
    ours = Throttle("aio", per_hour=PER_HOUR, burst=PER_HOUR, url=server.url, on_error="closed")
    storage = limits.storage.storage_from_string("async+" + server.url, implementation="redispy")
    window = limits.aio.strategies.FixedWindowRateLimiter(storage)
    others: dict[str, Any] = {"limits": partial(window.hit, limits.parse(HOURLY))}
    for name in ("fixed_window", "gcra"):
        store = throttled.asyncio.RedisStore(server=server.url)
        quota = throttled.asyncio.per_hour(PER_HOUR)
        limiter = throttled.asyncio.Throttled(using=name, quota=quota, store=store)
        others[f"throttled-py, {name}"] = limiter.limit

    async def caller(check: Any, tenants: Sequence[str]) -> None:
        for tenant in tenants:
            if not (answer := await check(tenant)) or getattr(answer, "limited", False):
                raise AssertionError("a check was refused, so the comparison is not fair")

    async def trial(check: Any, callers: int) -> float:
        began = time.perf_counter()
        await asyncio.gather(*(caller(check, TENANTS[n::callers]) for n in range(callers)))
        return (time.perf_counter() - began) / len(TENANTS) * 1e6

    run, rows = asyncio.new_event_loop().run_until_complete, []
    for callers in (1, 50):
        checks = {f"aio.acquire, {callers} at once": ours.aio.acquire, **others}
        trials = {n: lambda c=c, count=callers: run(trial(c, count)) for n, c in checks.items()}
        rows += against_the_fastest(interleaved(trials, 15), others)
    table("asyncio", HEADER, rows)


def on_the_server(server: RedisServer) -> None:
    if not shutil.which("redis-benchmark"):
        print("\nThe script on the server: skipped, since redis-benchmark is not on PATH")
        return
    plan = {"per_minute": 6000, "burst": PER_HOUR, "per_day": 10**7}
    shapes: dict[str, dict[str, Any]] = {
        "token bucket": {"per_hour": PER_HOUR, "burst": PER_HOUR},
        "per_minute, burst and per_day": plan,
        "the same as a fixed window": {**plan, "algorithm": "fixed_window"},
    }
    script = server.client.script_load(MINIMAL_GCRA)
    commands = {"a minimal GCRA": ["EVALSHA", script, 1, "gcra:__rand_int__", 36000, 3.6e9]}
    for index, (name, keywords) in enumerate(shapes.items()):
        ours = Throttle(f"shape{index}", url=server.url, **keywords)
        ours.acquire("loads the script")
        packed = judge_command([ours._budget().bucket("__rand_int__", 1)], TAKE).packed
        commands[name] = packed.decode().split("\r\n")[2::2]

    def script_us(command: Sequence[object]) -> float:
        server.client.config_resetstat()
        options = f"-p {server.port} -n 20000 -P 50 -c 2 -r 500 --csv".split()
        subprocess.check_output(["redis-benchmark", *options, *map(str, command)])
        return server.client.info("commandstats")["cmdstat_evalsha"]["usec_per_call"]

    took = interleaved({name: partial(script_us, c) for name, c in commands.items()}, 11)
    table(
        "Redis's own time for a check",
        ["", "µs", "ratio"],
        [[name, f"{us:.1f}", f"{us / took['a minimal GCRA']:.2f}x"] for name, us in took.items()],
    )


def algorithms(server: RedisServer) -> None:
    hourly = {"per_hour": 1000}
    kinds: dict[str, dict[str, Any]] = {
        "token bucket": {**hourly, "burst": 1000},
        "sliding window": {**hourly, "algorithm": "sliding_window"},
        "fixed window": {**hourly, "algorithm": "fixed_window"},
        "minute and day limits": {"per_minute": 1000, "burst": 1000, "per_day": 10**6},
        "local fallback": {**hourly, "burst": 1000, "url": f"redis://127.0.0.1:{free_port()}"},
    }
    throttles = {kind: Throttle("api", **{"url": server.url, **kw}) for kind, kw in kinds.items()}
    sizes = {}
    for kind, throttle in throttles.items():
        server.client.flushall()
        throttle.acquire("loads the script")
        tracemalloc.start()
        before = server.client.info("memory")["used_memory"]
        for start in range(0, 10_000, 20):
            throttle.acquire_many([f"tenant-{n}" for n in range(start, start + 20)], cost=10)
        in_redis = server.client.info("memory")["used_memory"] - before
        sizes[kind] = (
            tracemalloc.get_traced_memory()[0] if "url" in kinds[kind] else in_redis
        ) / 1e4
        tracemalloc.stop()

    def trial(kind: str) -> float:
        server.client.flushall()
        return mean_us(throttles[kind].acquire, TENANTS[:100] * 4)

    took = interleaved({kind: partial(trial, kind) for kind in kinds}, 15)
    table(
        "The algorithms (memory: 10,000 tenants, one call each)",
        ["", "µs per check", "bytes per tenant"],
        [[kind, f"{took[kind]:.0f}", f"{sizes[kind]:.0f}"] for kind in kinds],
    )


def many_tenants(first: RedisServer) -> None:
    folder = first.folder
    with RedisServer(folder).start() as small, RedisServer(folder).start() as large:
        trials, grown = {}, {}
        for count, server in ((10_000, small), (100_000, large)):
            throttle = Throttle("api", per_hour=1, burst=1000, url=server.url)
            tenants = [f"tenant-{n}" for n in range(count)]
            tracemalloc.start()
            for start in range(0, count, 1000):
                throttle.acquire_many(tenants[start : start + 1000])
            grown[count] = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            every = itertools.cycle(tenants)
            trials[count] = lambda t=throttle, e=every: mean_us(
                t.acquire, list(itertools.islice(e, 1000))
            )
        took = interleaved(trials, 21)
        large.client.flushall()
        Throttle("api", per_second=1, url=large.url).acquire_many(tenants)
        wait_until(lambda: large.client.dbsize() == 1)  # the list of throttles
    table(
        "Active tenants (their keys were gone once they were idle)",
        ["", "µs per check", "client memory, kB"],
        [[f"{n:,}", f"{took[n]:.0f}", f"{grown[n] / 1e3:.0f}"] for n in took],
    )


def main() -> None:
    logging.disable(logging.WARNING)  # the local fallback is measured in an outage
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder).start() as server:
        for part in (single_checks, on_the_event_loop, on_the_server, algorithms, many_tenants):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(server)


if __name__ == "__main__":
    main()
