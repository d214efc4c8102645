"""Takes a task from the consumer to the gate, and brings back word of how it went."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from celery.exceptions import WorkerLostError

from . import gate, internals
from .waiter import Waiter


class Escort:
    """Stands in for the callbacks that Celery gives the pool. Celery hears that the task was
    accepted (and acknowledges it, and reports it started) only once the gate lets it in."""

    def __init__(
        self,
        waiter: Waiter,
        options: dict[str, Any],
        *,
        will_ring: bool,
        catch_up: Callable[[], None],
        finished: Callable[[gate.Deferral | None, bool], None],
    ) -> None:
        """`finished` gets the deferral if any, and whether the task is still ours to look after."""
        self._waiter, self._celery = waiter, options
        self._request = internals.request_of(options)
        self._catch_up, self._finished = catch_up, finished
        self._admitted = not will_ring
        self._acceptance: tuple[Any, ...] | None = None
        self._lock = threading.Lock()

    def pool_options(self) -> dict[str, Any]:
        return {
            **self._celery,
            "accept_callback": self._accepted,
            "callback": self._returned,
            "error_callback": self._failed,
            "timeout_callback": self._timed_out,
        }

    def admitted(self) -> None:
        with self._lock:
            self._admitted = True
            acceptance, self._acceptance = self._acceptance, None
        if acceptance:
            self._celery["accept_callback"](*acceptance)

    def _accepted(self, *acceptance: Any) -> None:
        self._acceptance = acceptance
        if self._admitted:
            self.admitted()

    def _returned(self, result: Any, **details: Any) -> None:
        if not isinstance(result, gate.Deferral):
            self.admitted()
            self._finished(None, False)
            self._celery["callback"](result, **details)
            return
        if result.answer is None:
            self.admitted()
        self._take_back(result)

    def _failed(self, info: Any, **details: Any) -> None:
        self._catch_up()
        error = getattr(info.exception, "exc", info.exception)
        # The process died before the task began, so nothing is run twice by trying again.
        if (
            isinstance(error, WorkerLostError)
            and not self._admitted
            and self._waiter.lost_processes < 3
        ):
            self._waiter.lost_processes += 1
            self._take_back(None)
            return
        self.admitted()
        self._finished(None, False)
        self._celery["error_callback"](info, **details)

    def _timed_out(self, *details: Any, **named: Any) -> None:
        self.admitted()
        self._celery["timeout_callback"](*details, **named)

    def _take_back(self, deferral: gate.Deferral | None) -> None:
        internals.forget_request(self._request)
        self._waiter.acked = self._waiter.acked or self._request.acknowledged
        self._finished(deferral, True)
