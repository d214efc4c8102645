"""Single checks on loopback, beside `limits`, `throttled-py` and `pyrate-limiter`."""

from __future__ import annotations

import itertools
import logging
import re
import shutil
import statistics
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import limits
import pyrate_limiter as pyrate
import throttled

from celery_throttle import Throttle
from celery_throttle._store.buckets import TAKE, judge_command
from tests.support.processes import RedisServer, free_port, wait_until

from .report import interleaved, table

Check = Callable[[str], object]
PER_HOUR = 100_000  # never reached, yet slow enough that buckets are in use between checks
TENANTS = [f"tenant-{n}" for n in range(500)]
MINIMAL_GCRA = """
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local due = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + ARGV[1]
if due - now > tonumber(ARGV[2]) then return due - now - ARGV[2] end
redis.call('SET', KEYS[1], string.format('%d', due), 'PX', math.ceil((due - now) / 1000))
return 0
"""


def peers(server: RedisServer) -> dict[str, Check]:
    """Each with its fastest algorithm, and with a token bucket if that is another."""
    window = limits.strategies.FixedWindowRateLimiter(
        limits.storage.storage_from_string(server.url)
    )
    found: dict[str, Check] = {
        "limits, fixed window": partial(window.hit, limits.parse(f"{PER_HOUR}/hour"))
    }
    for using in ("fixed_window", "gcra"):
        store = throttled.RedisStore(server=server.url)
        limiter = throttled.Throttled(using=using, quota=throttled.per_hour(PER_HOUR), store=store)
        found[f"throttled-py, {using}"] = lambda key, limit=limiter.limit: not limit(key).limited

    @cache
    def limiter_of(key: str) -> Any:
        rates = [pyrate.Rate(PER_HOUR, pyrate.Duration.HOUR)]
        return pyrate.Limiter(
            pyrate.StateBucket(rates, store=pyrate.RedisStateStore(server.client, key))
        )

    # It keeps an object, and may keep a thread, for each key: so it gets only a few.
    found["pyrate-limiter, GCRA"] = lambda key: limiter_of(key[-1]).try_acquire(key, blocking=False)
    return found


def mean_us(check: Check, tenants: Sequence[str], times_s: list[float] | None = None) -> float:
    marks = [time.perf_counter()]
    for tenant in tenants:
        if not check(tenant):
            raise AssertionError("a check was refused, so the comparison is not fair")
        marks.append(time.perf_counter())
    if times_s is not None:
        times_s += [b - a for a, b in itertools.pairwise(marks)]
    return (marks[-1] - marks[0]) / len(tenants) * 1e6


def single_checks(server: RedisServer) -> None:
    ours = Throttle("api", per_hour=PER_HOUR, burst=PER_HOUR, url=server.url, on_error="closed")
    checks = {"acquire": ours.acquire, **(others := peers(server))}
    times_s: dict[str, list[float]] = {name: [] for name in checks}
    trials = {
        name: partial(mean_us, check, TENANTS, times_s[name]) for name, check in checks.items()
    }
    many = partial(mean_us, lambda _: all(ours.acquire_many(TENANTS)), ["batch"])
    took = interleaved({**trials, "acquire_many": lambda: many() / len(TENANTS)}, 41)
    fastest = min(took[name] for name in others)
    p99 = {name: f"{statistics.quantiles(t, n=100)[98] * 1e6:.0f}" for name, t in times_s.items()}
    table(
        "One thread, one limit",
        ["", "µs per check", "p99", "rate against the fastest peer"],
        [
            [name, f"{us:.1f}", p99.get(name, ""), f"{fastest / us:.2f}x"]
            for name, us in took.items()
        ],
    )


def on_the_server(server: RedisServer) -> None:
    if not shutil.which("redis-benchmark"):
        print("\nThe script on the server: skipped, since redis-benchmark is not on PATH")
        return
    ours = Throttle("api", per_hour=PER_HOUR, burst=PER_HOUR, url=server.url)
    ours.acquire("loads the script")
    packed = judge_command([ours._budget().bucket("__rand_int__", 1)], TAKE).packed
    minimal = [
        "EVALSHA",
        server.client.script_load(MINIMAL_GCRA),
        1,
        "gcra:__rand_int__",
        36000,
        3.6e9,
    ]

    def rate(command: Sequence[object]) -> float:
        options = f"-p {server.port} -n 40000 -P 50 -c 2 -r 500 --csv".split()
        output = subprocess.check_output(
            ["redis-benchmark", *options, *map(str, command)], text=True
        )
        return float(re.findall(r'","([\d.]+)"', output.splitlines()[-1])[0])

    commands = {"ours": packed.decode().split("\r\n")[2::2], "a minimal GCRA": minimal}
    rates = interleaved({name: partial(rate, command) for name, command in commands.items()}, 9)
    table(
        "The script on the server, pipelined",
        ["", "per second", "ratio"],
        [[name, f"{r:,.0f}", f"{r / rates['a minimal GCRA']:.2f}x"] for name, r in rates.items()],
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


def many_tenants(folder: str) -> None:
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
        wait_until(lambda: not large.client.dbsize())
    table(
        "Active tenants (every key was gone once they were idle)",
        ["", "µs per check", "client memory, kB"],
        [[f"{n:,}", f"{took[n]:.0f}", f"{grown[n] / 1e3:.0f}"] for n in took],
    )


def main() -> None:
    logging.disable(logging.WARNING)  # the local fallback is measured in an outage
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder).start() as server:
        single_checks(server)
        on_the_server(server)
        algorithms(server)
        many_tenants(folder)


if __name__ == "__main__":
    main()
