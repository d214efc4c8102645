"""The queues' recent figures: for the charts, and to tell a limit from a lack of workers."""

from __future__ import annotations

import threading
from collections import deque
from typing import NamedTuple

from ..queues import QueueFigures

_KEPT_S = 300
_RECENT_S = 10
_ENOUGH_SAMPLES = 3


class Sample(NamedTuple):
    at_s: float  # on Redis's clock, so that the samples of several web processes line up
    started: int  # a running total
    queues: dict[str, QueueFigures]


class History:
    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()
        self._lock = threading.Lock()

    def add(self, sample: Sample) -> list[Sample]:
        """Returns all that are kept, oldest first."""
        with self._lock:
            if self._samples and sample.at_s < self._samples[-1].at_s - _RECENT_S:
                self._samples.clear()  # the clock has stepped back
            self._samples.append(sample)
            while self._samples[0].at_s < sample.at_s - _KEPT_S:
                self._samples.popleft()
            return list(self._samples)


def cause(queue: str, samples: list[Sample]) -> str:
    """Why a queue's tasks wait: "none", "no_worker", "workers", "limit", or as yet "unknown".

    A task that its limit holds is also ready for a moment before it starts. So one look proves a
    lack of workers only if it finds more tasks ready than all the processes could take.
    """
    now = samples[-1].queues.get(queue)
    if now is None or not now.waiting:
        return "none"
    if not now.workers:
        return "no_worker"
    recent = [s.queues.get(queue) for s in samples if s.at_s > samples[-1].at_s - _RECENT_S]
    had_ready = [figures.ready > 0 for figures in recent if figures and figures.waiting]
    if now.ready > now.processes:  # unless a window has only just opened
        return "workers" if all(had_ready[-2:]) else "unknown"
    if len(had_ready) < _ENOUGH_SAMPLES:
        return "unknown" if any(had_ready) else "limit"
    was_mostly_ready = sum(had_ready) >= 0.75 * len(had_ready)
    return "workers" if was_mostly_ready and any(had_ready[-2:]) else "limit"


def points(samples: list[Sample]) -> list[tuple[float, int, int, int]]:
    """For the charts: the time, the total started, and the tasks waiting and ready."""
    return [
        (
            round(sample.at_s, 2),
            sample.started,
            sum(figures.waiting for figures in sample.queues.values()),
            sum(figures.ready for figures in sample.queues.values()),
        )
        for sample in samples
    ]
