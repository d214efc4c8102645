"""Per-process plumbing that survives a fork."""

from __future__ import annotations

import logging
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Protocol

logger = logging.getLogger("celery_throttle")


class Forkable(Protocol):
    def after_fork(self) -> None: ...


_forkables: weakref.WeakSet[Forkable] = weakref.WeakSet()


def reset_on_fork(owner: Forkable) -> None:
    """Calls `owner.after_fork` now, to set it up, and again in every forked child."""
    owner.after_fork()
    _forkables.add(owner)


def _after_fork() -> None:
    for owner in list(_forkables):
        owner.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Chore:
    """Repeats `work` in a thread, for as long as it returns true or `start` is called."""

    def __init__(self, name: str, work: Callable[[], bool], pause_s: Callable[[], float]) -> None:
        self._name, self._work, self._pause_s = name, work, pause_s
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._running = self._wanted = False

    def start(self) -> None:
        with self._lock:
            self._wanted = True
            if self._running:
                return
            self._running = True
        threading.Thread(target=self._run, name=f"throttle-{self._name}", daemon=True).start()

    def _run(self) -> None:
        while True:
            time.sleep(self._pause_s())
            self._wanted = False
            try:
                again = self._work()
            except Exception:
                logger.exception("The throttle's %s failed", self._name)
                again = False
            with self._lock:
                if not (again or self._wanted):
                    self._running = False
                    return


_last_logged: dict[str, float] = {}


def log_rarely(level: int, topic: str, message: str, *args: object) -> None:
    """At most once a minute per topic, so that a backlog cannot flood the log."""
    now = time.monotonic()
    if now - _last_logged.get(topic, -60) >= 60:
        _last_logged[topic] = now
        logger.log(level, message, *args)
