"""One tenant floods while others trickle: ours beside the peers, with a chart."""

from __future__ import annotations

import multiprocessing
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tests.support.fleet import excess

from . import fairness
from .report import table
from .stage import stage

RATE, FLOOD, OTHERS_PER_S, PATIENCE_S, TASK_S = 50, 600, 5, 20, 0.03
FREEZE_AT_S, FREEZE_S = 4, 3
LIMITERS = {
    "celery_throttle": "ours",
    "Celery's rate_limit": "rate_limit",
    "celery-heimdall": "celery-heimdall",
    "throttled-py with retry": "throttled-py",
}
CHART = Path(__file__).parents[1] / "docs" / "flood.svg"


class Run(NamedTuple):
    began: float
    flood: list[dict[str, Any]]
    others: list[dict[str, Any]]
    others_sent: int
    deliveries: float


def run(limiter: str, *, backlog: str = "redis", freeze: bool = False) -> Run:
    with stage(limiter, {"throttle_backlog": backlog}, per_second=RATE) as (fleet, server):
        fleet.start(2).send("warm-up", 4)
        fleet.wait_for(4)
        pushes, began, sent = server.calls("lpush"), time.monotonic(), 0
        # In a process of its own, or it would hold up the sending of the others' tasks.
        send_flood = partial(fleet.send, "flood", FLOOD, seconds=TASK_S)
        multiprocessing.get_context("fork").Process(target=send_flood).start()
        while sent < OTHERS_PER_S * FLOOD / RATE or (
            len(fleet.events(tenant="flood")) < FLOOD and time.monotonic() < began + PATIENCE_S
        ):
            if freeze and sent in (
                FREEZE_AT_S * OTHERS_PER_S,
                (FREEZE_AT_S + FREEZE_S) * OTHERS_PER_S,
            ):
                for worker in fleet.workers:
                    worker.freeze() if sent == FREEZE_AT_S * OTHERS_PER_S else worker.thaw()
            fleet.send(f"other-{sent}", seconds=TASK_S)
            sent += 1
            time.sleep(max(0, began + sent / OTHERS_PER_S - time.monotonic()))
        flood = fleet.wait_for(0, tenant="flood")
        with suppress(TimeoutError):
            fleet.wait_for(4 + len(flood) + sent, timeout_s=3)
        others = [start for start in fleet.wait_for(0) if start["tenant"].startswith("other")]
        return Run(began, flood, others, sent, (server.calls("lpush") - pushes - sent) / FLOOD)


def figures(result: Run) -> list[str]:
    times = [start["at"] for start in result.flood]
    waits_s = [start["at"] - start["sent_at"] for start in result.others]
    unstarted = result.others_sent - len(waits_s)
    return [
        f"{len(times)}",
        f"{result.deliveries:.2f}",
        f"{(len(times) - 1) / RATE / (times[-1] - times[0]):.1%}",
        f"{excess(times, RATE):.1f}",
        f"{max(abs(rank - start['n']) for rank, start in enumerate(result.flood))}",
        f"{unstarted} of {result.others_sent} never started"
        if unstarted
        else f"{max(waits_s):.2f} s",
    ]


def frozen() -> None:
    result = run("ours", freeze=True)
    thawed_at = min(s["sent_at"] for s in result.others) + FREEZE_AT_S + FREEZE_S
    later = [s["at"] - s["sent_at"] for s in result.others if s["sent_at"] > thawed_at + 0.99]
    table(
        f"The same, with the workers frozen for {FREEZE_S} s",
        ["ran", "over the limit", "others' worst wait, from 1 s after"],
        [[len(result.flood), figures(result)[3], f"{max(later):.2f} s"]],
    )


def draw(runs: dict[str, Run], busy: dict[str, fairness.Outcome], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "font.size": 9})
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    waits, starts = figure.subplots(1, 2)
    for name, result in runs.items():
        times = [start["at"] - result.began for start in result.flood]
        width = 2.2 if name == "celery_throttle" else 1.1
        starts.plot(times, range(1, len(times) + 1), label=name, linewidth=width)
    starts.plot([0, FLOOD / RATE], [0, FLOOD], ":", color="black", linewidth=1, label="the limit")
    starts.set(
        title=f"The limit binds: {FLOOD} tasks at {RATE} a second",
        xlabel="seconds",
        ylabel="started",
    )
    starts.legend(frameon=False, loc="center right", bbox_to_anchor=(1.03, 0.43), fontsize=8)
    counts = [len(outcome.quiet_waits_s) for outcome in busy.values()]
    bars = waits.barh(list(busy), counts, color=[f"C{n}" for n in range(len(busy))], height=0.6)
    waits.bar_label(bars, list(map(quiet_figure, busy.values())), padding=4)
    waits.set(
        title="The pool binds: 400 tasks of 0.5 s",
        xlabel=f"another tenant's tasks that started within 12 s, of {fairness.QUIET_TASKS}",
        xlim=(0, fairness.QUIET_TASKS * 1.9),
        xticks=range(0, fairness.QUIET_TASKS + 1, 2),
    )
    waits.invert_yaxis()
    for axes in (starts, waits):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def quiet_figure(outcome: fairness.Outcome) -> str:
    waits_s = outcome.quiet_waits_s
    return f"{len(waits_s)}, worst wait {max(waits_s):.2f} s" if waits_s else "none"


def main() -> None:
    flood = fairness.Flood(1, 400, 0.5, {"per_second": 16, "burst": 500})
    busy = {name: fairness.run(flood, limiter) for name, limiter in LIMITERS.items()}
    table(
        str(flood),
        ["", f"quiet tasks started, of {fairness.QUIET_TASKS}"],
        [[name, quiet_figure(outcome)] for name, outcome in busy.items()],
    )
    runs = {name: run(limiter) for name, limiter in LIMITERS.items()}
    draw(runs, busy, Path(sys.argv[1]) if sys.argv[1:] else CHART)
    runs['ours, backlog "broker"'] = run("ours", backlog="broker")
    table(
        f"{FLOOD} tasks of {TASK_S} s at {RATE} a second; others send {OTHERS_PER_S} a second",
        [
            "",
            "ran",
            "deliveries",
            "rate used",
            "over the limit",
            "displaced by",
            "others' worst wait",
        ],
        [[name, *figures(result)] for name, result in runs.items()],
    )
    frozen()


if __name__ == "__main__":
    main()
