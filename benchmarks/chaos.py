"""Drains a backlog while workers and Redis are killed, frozen, flushed and failed over.

The broker is a Redis of its own, which is spared, so that what goes wrong is ours to answer for.
"""

from __future__ import annotations

import argparse
import random
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from tests.support.fleet import Fleet
from tests.support.processes import Process, RedisServer, Worker, wait_until
from tests.support.topologies import Sentinels

from .checker import Verdict, check
from .report import table
from .stage import dropped_by_kombu, messages, push

RATE, BURST, PROCESSES = 2, 2, 4
# A process frozen between taking its token and noting the start notes it late.
SLACK = 1
DURABLE = ("--appendonly", "yes", "--appendfsync", "always")
WORKER_FAULTS = ("kill a worker", "kill all workers", "freeze a worker")
REDIS_FAULTS = ("flush scripts", "drop connections", "restart Redis", "freeze Redis")


class Outcome(NamedTuple):
    verdict: Verdict
    dropped: int  # see dropped_by_kombu
    faults: int
    took_s: float

    @property
    def is_sound(self) -> bool:
        return self.verdict.lost <= self.dropped and not self.verdict.over_the_limit


class Havoc:
    def __init__(self, fleet: Fleet, group: Sentinels, chance: random.Random) -> None:
        self._fleet, self._group, self._chance = fleet, group, chance

    def cause(self, fault: str) -> None:
        master, workers = self._group.master, self._fleet.workers
        actions: dict[str, Callable[[], object]] = {
            "kill a worker": lambda: self._restart([self._chance.choice(workers)]),
            "kill all workers": lambda: self._restart(workers),
            "freeze a worker": lambda: self._freeze(self._chance.choice(workers)),
            "flush scripts": master.client.script_flush,
            "drop connections": lambda: master.client.client_kill_filter(_type="normal"),
            "restart Redis": lambda: (master.kill(), master.start()),
            "freeze Redis": lambda: self._freeze(master),
            "fail over": self._fail_over,
        }
        actions[fault]()

    def _restart(self, workers: list[Worker]) -> None:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.ready()

    def _freeze(self, process: Process) -> None:
        process.freeze()
        time.sleep(self._chance.uniform(0.5, 2))
        process.thaw()

    def _fail_over(self) -> None:
        # A replica that is still catching up after a restart would lose far more than its lag.
        wait_until(lambda: self._group.replica.client.info()["master_link_status"] == "up")
        wait_until(lambda: self._group.master.client.wait(1, 100))
        self._group.fail_over()


def run(limiter: str, *, tasks: int, tenants: int, seed: int, faults: list[str]) -> Outcome:
    """Causes `faults` in a seeded order, then waits for the rest to drain."""
    chance = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        broker = stack.enter_context(RedisServer(folder)).start()
        group = Sentinels(folder, stack, *DURABLE)
        settings = {
            "task_acks_late": True,
            "task_reject_on_worker_lost": True,
            "broker_transport_options": {"visibility_timeout": 10},
            "throttle_url": group.url,
            "throttle_options": group.options,
            "throttle_backlog": "redis",
            "throttle_on_error": "closed",
        }
        limits = {"api": {"per_second": RATE, "burst": BURST}}
        fleet = stack.enter_context(
            Fleet(
                folder,
                broker.url,
                limits,
                settings=settings,
                app="benchmarks.app",
                limiter=limiter,
                eager_restore=True,
            )
        )
        fleet.quiet = True
        fleet.start(2, processes=PROCESSES // 2)
        made = messages(fleet, broker, [f"tenant-{n * tenants // tasks}" for n in range(tasks)])
        chance.shuffle(made)
        havoc, began, own_pushes = (
            Havoc(fleet, group, chance),
            time.monotonic(),
            broker.calls("lpush"),
        )
        # A share arrives before each fault, so that even an unthrottled run is busy at all of them.
        for index, fault in enumerate(chance.sample(faults, len(faults))):
            own_pushes += push(broker, made[index :: len(faults)])
            time.sleep(chance.uniform(0.1, 0.6))
            havoc.cause(fault)

        _drain(fleet, broker, group)
        dropped = dropped_by_kombu(broker, tasks, own_pushes)
        verdict = check(fleet.events(), tasks, RATE, BURST + SLACK)
        return Outcome(verdict, dropped, len(faults), time.monotonic() - began)


def _drain(fleet: Fleet, broker: RedisServer, group: Sentinels) -> None:
    """Until nothing is left for a second, or nothing has started for a minute."""
    started, progress_at, busy_at = 0, time.monotonic(), time.monotonic()
    while time.monotonic() < min(busy_at + 1, progress_at + 60):
        time.sleep(0.2)
        if (size := fleet.log.stat().st_size) > started:
            started, progress_at = size, time.monotonic()
        parked = group.master.client.exists("throttle:2:{!}:tasks")
        if parked or broker.client.exists("celery", "unacked"):
            busy_at = time.monotonic()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tasks", type=int, default=20_000)
    parser.add_argument("--tenants", type=int, default=200)
    size = vars(parser.parse_args())
    faults = [*WORKER_FAULTS, *REDIS_FAULTS] * 3
    outcomes = {
        "throttled": run("ours", faults=faults, **size),
        "throttled, with a failover": run("ours", faults=[*faults, "fail over"], **size),
        "unthrottled control": run("none", faults=faults, **size),
        "a broken limiter": run(
            "broken", faults=["flush scripts"] * 10, **{**size, "tasks": 2000, "tenants": 20}
        ),
    }
    table(
        f"{size['tasks']:,} tasks over {size['tenants']} tenants, seed {size['seed']}",
        ["", "faults", "seconds", "lost", "run twice", "over the limit", "dropped by kombu"],
        [
            [name, o.faults, f"{o.took_s:.0f}", *o.verdict, o.dropped]
            for name, o in outcomes.items()
        ],
    )
    if not outcomes["throttled"].is_sound:  # a failover may lose what the replica had not got
        sys.exit("The limiter failed.")
    if not outcomes["a broken limiter"].verdict.over_the_limit:
        sys.exit("The checker missed the broken limiter.")


if __name__ == "__main__":
    main()
