"""Messages that this worker holds for a far place, when nothing parks them.

They cannot all keep checking whether a limit has changed. The first of each line does, and
once it is on its way it wakes the next.
"""

from __future__ import annotations

import heapq
import itertools
from collections import OrderedDict
from typing import Any

from .waiter import Waiter

_LOOK_S = 0.5
_LINES_PER_LOOK = 25


class _Line:
    def __init__(self) -> None:
        self.waiters: dict[int, Waiter] = {}
        self.heap: list[tuple[int, int]] = []  # may still list some that have gone


class Sleepers:
    """One per connection to the broker: what was held goes back with it."""

    def __init__(self, timer: Any) -> None:
        self._timer = timer
        self._lines: OrderedDict[str, _Line] = OrderedDict()
        self._numbers: dict[Waiter, int] = {}
        self._next_number = itertools.count().__next__
        self._is_looking = False

    def add(self, waiter: Waiter) -> None:
        line = self._lines.get(waiter.line_id) or self._lines.setdefault(waiter.line_id, _Line())
        number = self._numbers[waiter] = self._next_number()
        line.waiters[number] = waiter
        heapq.heappush(line.heap, (waiter.ticket.since, number))
        if not self._is_looking:
            self._is_looking = True
            self._timer.call_after(_LOOK_S, self._look)

    def discard(self, waiter: Waiter) -> None:
        if (number := self._numbers.pop(waiter, None)) is None:
            return
        line = self._lines[waiter.line_id]
        del line.waiters[number]
        if not line.waiters:
            del self._lines[waiter.line_id]
        elif len(line.heap) > 2 * len(line.waiters):
            line.heap = sorted(entry for entry in line.heap if entry[1] in line.waiters)

    def wake_first(self, line_id: str) -> None:
        if line := self._lines.get(line_id):
            while line.heap[0][1] not in line.waiters:
                heapq.heappop(line.heap)
            waiter = line.waiters[line.heap[0][1]]
            self.discard(waiter)
            waiter.due_at = 0.0
            waiter.cut_short()

    def _look(self) -> None:
        for line_id in list(itertools.islice(self._lines, _LINES_PER_LOOK)):
            self._lines.move_to_end(line_id)
            self.wake_first(line_id)
        self._is_looking = bool(self._lines)
        if self._is_looking:
            self._timer.call_after(_LOOK_S, self._look)
