"""Parking on send: what quiet tenants notice of a flood, and what the sender pays."""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

from tests.support.fleet import Fleet
from tests.support.processes import Process, RedisServer

from .fairness import warm
from .report import interleaved, table
from .stage import stage

QUIET_PER_S = 5
SEND = """
import sys, time
from benchmarks.app import app
work = app.tasks["work"]
for n in range(200):  # by when it counts as a flood
    work.delay(sys.argv[1], n, 0.05, 0)
began = time.monotonic()
for n in range(int(sys.argv[2])):
    work.delay(sys.argv[1], n, 0.05, 0)
print("rate", int(sys.argv[2]) / (time.monotonic() - began))
"""


def sender(fleet: Fleet, tenant: str, count: int) -> Process:
    return Process([sys.executable, "-c", SEND, tenant, count], fleet.folder / tenant, fleet.env)


def rate_of(process: Process) -> float:
    process.popen.wait()
    return float(process.logs().split()[-1])


def quiet_waits(count: int) -> None:
    def trickle(name: str, is_over: Callable[[float], bool]) -> list[object]:
        sent, began = 0, time.monotonic()
        while not is_over(time.monotonic() - began):
            fleet.send(f"{name}-{sent % 50}", first=sent, seconds=0.05)
            sent += 1
            time.sleep(max(0, began + sent / QUIET_PER_S - time.monotonic()))
        time.sleep(1)
        starts = [start for start in fleet.events() if start["tenant"].startswith(name)]
        waits_ms = [(start["at"] - start["sent_at"]) * 1e3 for start in starts]
        marks = statistics.quantiles(waits_ms, n=100, method="inclusive")
        figures = (marks[49], marks[98], max(waits_ms))
        return [f"{len(starts)} of {sent}", *(f"{ms:.0f} ms" for ms in figures)]

    with stage(settings={"throttle_park_on_send": True}, per_second=20) as (fleet, _):
        warm(fleet)
        rows = [["no flood", *trickle("calm", lambda elapsed_s: elapsed_s > 30)]]
        with sender(fleet, "flood", count).start() as flood:
            during = trickle("quiet", lambda _: flood.popen.poll() is not None)
            rows.append([f"{count:,} tasks at {rate_of(flood):,.0f} a second", *during])
    table(
        f"Quiet tenants send {QUIET_PER_S} tasks a second, with throttle_park_on_send",
        ["", "started", "median wait", "p99", "worst"],
        rows,
    )


def speed() -> None:
    def trial(fleet: Fleet, server: RedisServer) -> float:
        server.client.flushall()
        with sender(fleet, "flood", 3000).start() as flood:
            return rate_of(flood)

    with ExitStack() as stack:
        trials = {}
        for name, parks in (("to the broker", False), ("parking", True)):
            pair = stack.enter_context(
                stage(settings={"throttle_park_on_send": parks}, per_second=20)
            )
            trials[name] = lambda pair=pair: trial(*pair)
        rates = interleaved(trials, 5)
    table(
        "One sender, no worker",
        ["", "tasks a second", "ratio"],
        [[name, f"{r:,.0f}", f"{r / rates['to the broker']:.2f}x"] for name, r in rates.items()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=1_000_000, help="Each takes 1.6 kB in Redis.")
    speed()
    quiet_waits(parser.parse_args().tasks)


if __name__ == "__main__":
    main()
