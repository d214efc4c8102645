"""What workers pay: under the limit, and with very large backlogs."""

from __future__ import annotations

import statistics
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import psutil

from celery_throttle import Limits
from tests.support.fleet import Fleet
from tests.support.processes import RedisServer, wait_until

from .checker import check
from .report import interleaved, table
from .stage import messages, push, stage


def run_batch(fleet: Fleet, server: RedisServer, count: int = 1500) -> float:
    """Tasks a second. The log is read afterwards, so as to leave the CPU to the workers."""
    before = len(fleet.events())
    push(server, messages(fleet, server, [f"tenant-{n % 50}" for n in range(count)]))
    while server.client.exists("celery"):
        time.sleep(0.1)
    starts = fleet.wait_for(before + count)[before:]
    return count / (starts[-1]["at"] - starts[0]["at"])


def cpu_s(fleet: Fleet, server: RedisServer) -> list[float]:
    """So far: of the consumers, their pool processes, and Redis."""
    consumers = [psutil.Process(worker.popen.pid) for worker in fleet.workers]
    pools = [child for consumer in consumers for child in consumer.children()]
    groups = (consumers, pools, [psutil.Process(server.popen.pid)])
    return [sum(sum(process.cpu_times()[:2]) for process in group) for group in groups]


def under_the_limit(count: int = 3000) -> None:
    """Both cores are full, so throughput follows CPU time, which is steadier than the clock."""

    def trial(fleet: Fleet, server: RedisServer, parts_us: list[list[float]]) -> float:
        before = cpu_s(fleet, server)
        run_batch(fleet, server, count)
        after = cpu_s(fleet, server)
        parts_us.append([(b - a) / count * 1e6 for a, b in zip(before, after, strict=True)])
        return sum(parts_us[-1])

    with ExitStack() as stack:
        trials, parts = {}, defaultdict(list)
        for limiter in ("none", "one PING", "ours", "throttled-py", "celery-heimdall"):
            fleet, server = stack.enter_context(stage(limiter, per_second=100_000, burst=100_000))
            trials[limiter] = partial(trial, fleet.start(2), server, parts[limiter])
        took = interleaved(trials, 7)
    table(
        "Empty tasks under the limit: µs of CPU for each",
        ["limiter", "consumer", "pool processes", "Redis", "throughput"],
        [
            [
                name,
                *(f"{statistics.median(column):.0f}" for column in zip(*parts[name], strict=True)),
                f"{took['none'] / us:.2f}x",
            ]
            for name, us in took.items()
        ],
    )


def park(fleet: Fleet, server: RedisServer, tenants: list[str]) -> tuple[float, int]:
    """Tasks parked a second, and the most messages that the workers held between them."""
    target, held = fleet.parked() + len(tenants), 0
    made = messages(fleet, server, tenants)
    push(server, made)
    began = time.monotonic()
    while server.client.exists("celery", "unacked"):
        held = max(held, server.client.hlen("unacked"))
        time.sleep(0.03)
    rate = len(tenants) / (time.monotonic() - began)
    wait_until(lambda: fleet.parked() >= target - 10)
    return rate, held


def large_backlogs() -> None:
    rows: list[list[Any]] = []
    with stage("none") as (plain, plain_server):
        plain.start(2)
        for count in (10_000, 100_000):
            with stage(per_day=0) as (fleet, server):
                park(fleet.start(2), server, ["warm-up"] * 200)
                consumers = [psutil.Process(worker.popen.pid) for worker in fleet.workers]
                before = [consumer.memory_info().rss for consumer in consumers]
                stored = server.client.info("memory")["used_memory"]
                running, parked = [], []
                for _ in range(5):
                    running.append(run_batch(plain, plain_server))
                    parked.append(park(fleet, server, ["big"] * (count // 5)))
                ratios = [rate / other for (rate, _), other in zip(parked, running, strict=True)]
                grown = max(c.memory_info().rss - b for c, b in zip(consumers, before, strict=True))
                time.sleep(3)  # for the claims of the last moves to go
                stored = server.client.info("memory")["used_memory"] - stored
                commands = server.commands_processed()
                fleet.throttle().set_limits("big", Limits(per_second=100))
                ran = len(fleet.wait_for(1000))
                rows.append(
                    [
                        f"{count:,}",
                        f"{grown / 1e6:.1f} MB",
                        max(held for _, held in parked),
                        f"{statistics.median(ratios):.2f}x",
                        f"{stored / count:.0f}",
                        f"{(server.commands_processed() - commands) / ran:.0f}",
                    ]
                )
    table(
        "Tasks waiting (commands: all that Redis ran, while draining at 100 a second)",
        [
            "",
            "worker grew",
            "messages held",
            "parking against running",
            "Redis bytes each",
            "commands each",
        ],
        rows,
    )


def idle_tenants() -> None:
    rows = []
    with stage(per_day=0) as (fleet, server):
        fleet.start(2)
        for start, count in ((0, 1000), (1000, 10_000)):
            park(fleet, server, [f"tenant-{n}" for n in range(start, count)])
            time.sleep(30)  # each new line is looked at a few times first
            before = server.calls()
            time.sleep(5)
            rows.append([f"{count:,}", f"{(server.calls() - before) / 5:.0f}"])
    table("Tenants waiting, nothing due", ["", "script calls a second, both workers"], rows)


def fair_turns() -> None:
    with stage(per_second=20, shared=True) as (fleet, _):
        fleet.start(2).send("big", 1000)
        fleet.send("small", 40)
        starts = fleet.wait_for(40, tenant="small")
    took_s = starts[-1]["at"] - min(start["sent_at"] for start in starts)
    table(
        "Shared, 20 a second",
        ["", "all started after"],
        [["40 tasks behind 1,000", f"{took_s:.1f} s"]],
    )


def killed_mid_drain(count: int = 1500, rate: int = 50) -> None:
    settings = {"task_acks_late": True, "broker_transport_options": {"visibility_timeout": 10}}
    with (
        stage(settings=settings, per_second=rate) as (fleet, broker),
        RedisServer(fleet.folder).start() as limiter,
    ):
        for conf in (fleet.config["settings"], fleet.app.conf):
            conf.update(throttle_url=limiter.url, throttle_backlog="redis")
        fleet.config["eager_restore"] = True
        fleet.start(2).throttle().pause("big")
        push(broker, messages(fleet, broker, ["big"] * count))
        fleet.wait_for_waiting("big", count)
        fleet.throttle().resume("big")
        for kills in range(1, 13):
            fleet.wait_for(kills * count // 15)
            for worker in fleet.workers:
                worker.kill()
            for worker in fleet.workers:
                worker.start()
        with suppress(TimeoutError):
            wait_until(lambda: not check(fleet.events(), count, rate, 2).lost, 40)
        row = list(check(fleet.events(), count, rate, 2))
    table(
        f"All workers killed {kills} times while {count:,} tasks drain, with acks_late",
        ["lost", "run twice", "over the limit"],
        [row],
    )


def dead_workers_tasks() -> None:
    with stage(settings={"task_acks_late": True}, per_second=1000) as (fleet, _):
        fleet.start(1).throttle().pause("a")
        fleet.send("a", 2, seconds=60)
        fleet.wait_for_waiting("a", 2)
        fleet.throttle().resume("a")
        fleet.wait_for(2)
        fleet.start(1).workers[0].kill()
        killed_at = time.monotonic()
        took_s = fleet.wait_for(4)[-1]["at"] - killed_at
    table("A killed worker's leased tasks", ["start again after"], [[f"{took_s:.1f} s"]])


def main() -> None:
    for part in (
        under_the_limit,
        fair_turns,
        killed_mid_drain,
        dead_workers_tasks,
        idle_tenants,
        large_backlogs,
    ):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
