"""Redis's clock, as scripts read it and as this process follows it."""

from __future__ import annotations

import time

from .scripts import Scripts, source


class Clock:
    """Tests replace it; see `celery_throttle.testing`."""

    scripts = Scripts(source("clock"))
    recheck_s = 0.5  # the longest sleep of a waiting call, so that a resume reaches it in time

    def __init__(self) -> None:
        self._offset_us = time.time_ns() // 1000 - time.monotonic_ns() // 1000
        self._heard_at_us = 0
        self.steps_back = 0

    def now_us(self) -> int:
        return time.monotonic_ns() // 1000 + self._offset_us

    def elapsed_s(self) -> float:
        """For measuring spans: unlike `now_us` it never jumps."""
        return time.monotonic()

    def hear(self, redis_now_us: int) -> None:
        # A reply is always somewhat old, so the largest offset seen is the truest.
        before_us, self._heard_at_us = self._heard_at_us, time.monotonic_ns() // 1000
        offset_us = redis_now_us - self._heard_at_us
        if offset_us > self._offset_us or not before_us:
            self._offset_us = offset_us
        elif offset_us < self._offset_us - 1_000_000:
            self._offset_us = offset_us
            self.steps_back += 1
        else:  # follow a drift of 200 in a million downwards too
            drift_us = self._heard_at_us // 5000 - before_us // 5000
            self._offset_us = max(offset_us, self._offset_us - drift_us)

    def to_sleep(self, seconds: float) -> float:
        """How much of a wait has to pass in real time: all of it."""
        return seconds
