"""Sleepers are the jobs that this worker keeps for a far place.

They cannot all keep checking whether a limit has changed. The first of each line does, and
once it is on its way it wakes the next.
"""

from __future__ import annotations

import heapq
import itertools
from collections import OrderedDict
from collections.abc import Callable

from ..consumer.loop import Loop
from ..job import Job

_LOOK_S = 0.5
_LINES_PER_LOOK = 25


class _Line:
    def __init__(self) -> None:
        self.jobs: dict[int, Job] = {}
        self.heap: list[tuple[int, int]] = []  # may still list some that have gone


class Sleepers:
    """One per connection to the broker: what was kept goes back with it."""

    def __init__(self, loop: Loop, wake: Callable[[Job], None]) -> None:
        self._loop, self._wake = loop, wake
        self._lines: OrderedDict[str, _Line] = OrderedDict()
        self._numbers: dict[Job, int] = {}
        self._next_number = itertools.count().__next__
        self._is_looking = False

    def add(self, job: Job) -> None:
        line = self._lines.get(job.line.id) or self._lines.setdefault(job.line.id, _Line())
        number = self._numbers[job] = self._next_number()
        line.jobs[number] = job
        heapq.heappush(line.heap, (job.header.since, number))
        if not self._is_looking:
            self._is_looking = True
            self._loop.call_later(_LOOK_S, self._look)

    def discard(self, job: Job) -> None:
        if (number := self._numbers.pop(job, None)) is None:
            return
        line = self._lines[job.line.id]
        del line.jobs[number]
        if not line.jobs:
            del self._lines[job.line.id]
        elif len(line.heap) > 2 * len(line.jobs):
            line.heap = sorted(entry for entry in line.heap if entry[1] in line.jobs)

    def wake_first(self, line_id: str) -> None:
        if line := self._lines.get(line_id):
            while line.heap[0][1] not in line.jobs:
                heapq.heappop(line.heap)
            job = line.jobs[line.heap[0][1]]
            self.discard(job)
            self._wake(job)

    def _look(self) -> None:
        for line_id in list(itertools.islice(self._lines, _LINES_PER_LOOK)):
            self._lines.move_to_end(line_id)
            self.wake_first(line_id)
        self._is_looking = bool(self._lines)
        if self._is_looking:
            self._loop.call_later(_LOOK_S, self._look)
