"""Judges from how fast the pool moves whether a task should wait for a process or be parked."""

from __future__ import annotations

import time
from typing import Any

from .. import internals

_QUICK_S = 0.005  # running a task this short takes about as long as parking and leasing it
_SHORT_LINE = 200
_READ_GAP_S, _MOST_READING_S = 0.01, 0.25


class Pace:
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.runs_in_consumer = internals.is_solo(consumer.pool)
        self._mean_s = 0.0  # of recent tasks; long ones all count alike
        self._last_s: float | None = None
        self._is_overrun = False  # a task has found no process, and none has been idle since
        self._ended_at = self._received_at = 0.0

    @property
    def processes(self) -> int:
        """With `--autoscale`, the most that it may grow to. It grows for the tasks we give it."""
        autoscaler = getattr(self._consumer.controller, "autoscaler", None)
        if autoscaler:
            return int(autoscaler.max_concurrency)
        return internals.pool_size(self._consumer.pool)

    @property
    def is_quick(self) -> bool:
        return self._mean_s < _QUICK_S

    @property
    def patience_s(self) -> float:
        """How long a reserved task waits for a process before it is parked."""
        return 0.1 if self.is_quick else 0.02

    def task_ended(self, runtime_s: float | None) -> None:
        self._ended_at = time.monotonic()
        if runtime_s is not None:
            self._last_s = runtime_s
            self._mean_s += (min(runtime_s, 4 * _QUICK_S) - self._mean_s) / 8

    def found_no_process(self) -> None:
        self._is_overrun, self._mean_s = True, max(self._mean_s, 1.5 * _QUICK_S)

    def found_nothing_to_do(self) -> None:
        self._is_overrun = False

    def may_be_crowded(self, task: Any) -> bool:
        """False where `is_crowded` surely is. It saves quick tasks the counting."""
        return self._mean_s >= _QUICK_S or self.runs_in_consumer or task.acks_late

    def is_crowded(self, task: Any, free: int, *, is_contested: bool) -> bool:
        """Whether to park a task on receipt. `is_contested` says that parked tasks are ready."""
        if self.runs_in_consumer:  # it reads nothing while it runs a task, so it reads first
            self._received_at = time.monotonic()
            is_busy = is_contested or self._received_at < self._ended_at + 2 * _READ_GAP_S
            return is_busy and (self._last_s or 0) > _QUICK_S
        if free <= 1 and task.acks_late and internals.prefetches_nothing(self._consumer):
            # Unacknowledged tasks would fill the prefetch count. A leased one does not count.
            return self._last_s is None or not self.is_quick
        return free <= 0 and not self.is_quick and (is_contested or self._is_overrun)

    def keeps_line_open(self, length: int, room: int) -> bool:
        """A short line of quick tasks is left to drain, or it would last as long as the flood."""
        is_quick = self.is_quick and self._last_s is not None and self._last_s < _QUICK_S
        return length > 0 and (room == 0 or length > _SHORT_LINE or not is_quick)

    def lets_lines_go_first(self, reserved_for_s: float) -> bool:
        return self.is_quick and 0 <= reserved_for_s < self.patience_s / 2

    def asks_again_at(self, due_at: float, now: float) -> float:
        """After another worker got the task that we came for. If tasks are quick it can serve
        that line alone. If not, we come just after it, in case it has no process free."""
        return max(due_at, now + 0.04) if self.is_quick else max(due_at, now + 0.01) + 0.005

    def reads_until(self) -> float:
        """Until when the solo pool reads the broker, before it leases its next task."""
        if not self.runs_in_consumer or (self._last_s or 0) <= _QUICK_S:
            return 0.0
        gap_s = min(_READ_GAP_S, (self._last_s or 0) / 5)
        return min(max(self._ended_at, self._received_at) + gap_s, self._ended_at + _MOST_READING_S)
