"""Counts for metrics. Each process adds its own to one hash in Redis, once a second, so
that the totals are right however many processes and workers come and go."""

from __future__ import annotations

import atexit
import threading
from bisect import bisect_left
from collections import defaultdict

from .node import Unreachable
from .process import Chore, reset_on_fork
from .scripts import command, pairs
from .store import Store

HISTOGRAM_BOUNDS_S = {
    "check": (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25),
    "wait": (0.1, 0.5, 1, 5, 15, 60, 300, 900, 3600, 21600, 86400),
}
_KEPT_S = 7 * 86400


class Counters:
    def __init__(self, store: Store) -> None:
        self._server, self._key = store.server(None), store.global_key("counts")
        self._flusher = Chore("counters", self.flush, lambda: 1.0)
        self._flushes_at_exit = False
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._unsent: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, throttle: str, what: str, amount: float = 1) -> None:
        with self._lock:
            is_first = not self._unsent
            self._unsent[throttle, what] += amount
        if is_first:
            self._flusher.start()
            if not self._flushes_at_exit:
                self._flushes_at_exit = True
                atexit.register(self.flush)

    def time(self, throttle: str, what: str, span_s: float) -> None:
        self.add(throttle, f"{what}_{bisect_left(HISTOGRAM_BOUNDS_S[what], span_s)}")
        self.add(throttle, f"{what}_sum", span_s)

    def flush(self) -> bool:
        """Returns whether some counts have to wait for Redis to come back."""
        with self._lock:
            unsent, self._unsent = self._unsent, defaultdict(float)
        if not unsent:
            return False
        replies = self._server.run_many(
            [
                command("HINCRBYFLOAT", self._key, f"{what} {name}", n)
                for (name, what), n in unsent.items()
            ]
            + [command("EXPIRE", self._key, _KEPT_S)]
        )
        with self._lock:
            for (field, amount), reply in zip(unsent.items(), replies, strict=False):
                if isinstance(reply, Unreachable):
                    self._unsent[field] += amount
            return bool(self._unsent)

    def totals(self) -> dict[str, dict[str, float]]:
        """Throttle, then what was counted."""
        totals: dict[str, dict[str, float]] = defaultdict(dict)
        for field, amount in pairs(self._server.run(command("HGETALL", self._key))):
            what, _, throttle = field.decode().partition(" ")
            totals[throttle][what] = float(amount)
        return totals
