"""Reads a flood from a Redis broker in batches.

A quiet tenant's task is found only when all that stands before it has been parked, and kombu's
three round trips for each message are most of the cost of that.
"""

from __future__ import annotations

import time
from typing import Any

from ..._store.process import logger
from .. import internals
from ..moves import Moves
from .loop import Loop

_BATCH = 32
_FLOOD_TASKS, _FLOOD_GAP_S = 16, 0.02  # so many parked, each this soon after the last


class ReadAhead:
    def __init__(self, consumer: Any, loop: Loop, moves: Moves) -> None:
        self._consumer, self._loop, self._moves = consumer, loop, moves
        self._names: set[str] = set()
        self._streak, self._parked_at = 0, 0.0
        self._is_due = self._has_failed = False

    def parked(self, task_name: str) -> None:
        """A task has been parked as it came from the broker."""
        now = time.monotonic()
        self._streak = self._streak + 1 if now < self._parked_at + _FLOOD_GAP_S else 1
        self._parked_at = now
        self._names.add(task_name)
        if self._streak >= _FLOOD_TASKS and not (self._is_due or self._has_failed):
            self._is_due = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        # One more task that is parked brings the next batch.
        consumer, self._streak, self._is_due = self._consumer, _FLOOD_TASKS - 1, False
        if not (self._loop.is_running and internals.can_read_many(consumer)):
            return
        if not consumer.task_consumer.channel.qos.can_consume():
            return
        try:
            internals.read_many(consumer, self._names, _BATCH)
        except Exception as error:
            self._moves.keep_markers()  # the acknowledgements may not have been sent
            # The broker's user may not run scripts, say. Celery deals with a lost connection.
            self._has_failed = not isinstance(error, consumer.connection_errors)
            logger.warning("Throttle: could not read several messages at once: %r", error)
