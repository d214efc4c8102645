"""Shares each look at Redis among all open pages, and keeps a slow one from holding them up."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from ..._store.process import reset_on_fork

TICK_S = 1.0  # a reading is good until the next tick, however many pages ask and whenever they do
_FORGOTTEN_S = 120


class Reading(NamedTuple):
    value: Any
    age_s: float


class _Attempt:
    def __init__(self, last: _Attempt | None) -> None:
        self.last = last  # what to show until this one ends
        self.began, self.due = time.monotonic(), math.inf
        self.outcome: Future[Any] = Future()


class Readings:
    """Nothing is read while no page asks."""

    def __init__(self, *, duty: float, clean_up: Callable[[], None]) -> None:
        """`duty` is the most of the time that is spent on taking one reading again and again.
        `clean_up` runs in each reading's thread as it ends."""
        self._duty, self._clean_up = duty, clean_up
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._attempts: dict[Hashable, _Attempt] = {}

    def get(
        self, key: Hashable, read: Callable[[], Any], *, patience_s: float | None
    ) -> Reading | None:
        """The current reading. If that takes too long, the one before it, or else None.
        Raises what `read` raised."""
        attempt = self._current(key, read)
        last = attempt.last
        if patience_s is not None:  # an attempt that is late already is not waited for again
            patience_s = max(0, attempt.began + patience_s - time.monotonic())
        wait([attempt.outcome], patience_s)
        shown = attempt if attempt.outcome.done() else last
        return Reading(shown.outcome.result(), time.monotonic() - shown.began) if shown else None

    def forget(self) -> None:
        """Makes sure that whatever is read next began after this moment."""
        with self._lock:
            self._attempts = {}

    def _current(self, key: Hashable, read: Callable[[], Any]) -> _Attempt:
        with self._lock:
            now, attempt = time.monotonic(), self._attempts.get(key)
            if attempt and now < attempt.due:
                return attempt
            kept = {k: each for k, each in self._attempts.items() if now < each.due + _FORGOTTEN_S}
            attempt = _Attempt(kept.get(key))
            threading.Thread(
                target=self._take, args=(attempt, read), name="throttle-dashboard", daemon=True
            ).start()
            self._attempts = {**kept, key: attempt}
            return attempt

    def _take(self, attempt: _Attempt, read: Callable[[], Any]) -> None:
        try:
            attempt.outcome.set_result(read())
            # In whole ticks, or the cost would depend on when within a tick a page asks.
            ticks = (time.monotonic() - attempt.began) / self._duty // TICK_S
        except BaseException as error:
            attempt.outcome.set_exception(error)
            ticks = (time.monotonic() - attempt.began) // TICK_S  # a timeout costs Redis nothing
        attempt.due, attempt.last = (attempt.began // TICK_S + ticks + 1) * TICK_S, None
        self._clean_up()
