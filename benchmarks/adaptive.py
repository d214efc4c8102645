"""An API has a hidden limit and answers with bare 429s. Four processes declare 50 a second."""

from __future__ import annotations

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import requests

from celery_throttle import RateLimited, Throttle
from celery_throttle.requests import ThrottledAdapter
from tests.support.processes import RedisServer

from .report import table

DECLARED, BURST, CALL_S, PROCESSES = 50, 3, 0.02, 4
HIDDEN = [(10, 60), (5, 50), (10, 50)]  # calls a second, for so many seconds
FOLLOWS_WITHIN_S = 30
TOTAL_S = sum(span_s for _, span_s in HIDDEN)
CHART = Path(__file__).parents[1] / "docs" / "adaptive.svg"
Calls = list[tuple[float, bool]]  # when, and whether it was served


def hidden_rate(at_s: float) -> float:
    for rate, span_s in HIDDEN:
        if (at_s := at_s - span_s) < 0:
            return rate
    return HIDDEN[-1][0]


def call(url: str, redis_url: str, adaptive: bool) -> None:
    session = requests.Session()
    session.trust_env = False
    throttle = Throttle("api", per_second=DECLARED, adaptive=adaptive, url=redis_url)
    session.mount("http://", ThrottledAdapter(throttle, tenant="a"))
    while True:
        with suppress(RateLimited):
            session.get(url)


def run(adaptive: bool) -> Calls:
    calls: Calls = []
    lock, debt = threading.Lock(), [0.0]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            with lock:
                now = time.monotonic()
                first, last = (calls[0][0], calls[-1][0]) if calls else (now, now)
                debt[0] = max(0, debt[0] - (now - last) * hidden_rate(now - first))
                calls.append((now, served := debt[0] + 1 <= BURST))
                debt[0] += served
            time.sleep(CALL_S)
            self.send_response(200 if served else 429)
            with suppress(OSError):  # its caller is killed at the end
                self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder).start() as redis,
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as api,
    ):
        threading.Thread(target=api.serve_forever).start()
        arguments = (f"http://127.0.0.1:{api.server_port}", redis.url, adaptive)
        spawn = multiprocessing.get_context("spawn").Process
        callers = [spawn(target=call, args=arguments, daemon=True) for _ in range(PROCESSES)]
        for caller in callers:
            caller.start()
        time.sleep(TOTAL_S + 5)
        for caller in callers:
            caller.kill()
        api.shutdown()
    return [(at - calls[0][0], served) for at, served in calls]


def figures(calls: Calls) -> list[str]:
    found, begins_s = [], 0
    for rate, span_s in HIDDEN:
        since_s = begins_s and begins_s + FOLLOWS_WITHIN_S
        begins_s += span_s
        served = [served for at, served in calls if since_s <= at < begins_s]
        used = sum(served) / rate / (begins_s - since_s)
        found.append(f"{served.count(False) / max(1, len(served)):.1%} / {used:.1%}")
    return found


def draw(runs: dict[str, Calls]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "font.size": 9})
    figure, steps = Figure(figsize=(9, 3), layout="constrained"), range(0, TOTAL_S, 4)
    for axes, (name, calls) in zip(figure.subplots(1, 2, sharey=True), runs.items(), strict=True):
        for label, kind in (("served", True), ("refused", False)):
            counts = [sum(s == kind and t <= at < t + 4 for at, s in calls) / 4 for t in steps]
            axes.step(steps, counts, where="post", label=label)
        limits = list(map(hidden_rate, range(TOTAL_S)))
        axes.step(range(TOTAL_S), limits, "k:", where="post", label="the hidden limit")
        axes.set(title=name, xlabel="seconds", ylabel="calls a second", ylim=(0, 14))
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=3, loc="upper center")
    figure.savefig(CHART, metadata={"Date": None, "Creator": None})


def main() -> None:
    with ThreadPoolExecutor() as pool:
        plain, adaptive = pool.map(run, (False, True))
    draw(runs := {"adaptive=False": plain, "adaptive=True": adaptive})
    table(
        f"Calls refused / hidden rate used (after a change, from {FOLLOWS_WITHIN_S} s on)",
        ["", "10 a second, from the first call", "halved", "doubled"],
        [[name, *figures(calls)] for name, calls in runs.items()],
    )


if __name__ == "__main__":
    main()
