"""How long the running task may wait in place before a time limit would stop it."""

from __future__ import annotations

import time
from typing import Any

from celery import signals

_POOLS_WITHOUT_LIMITS = ("celery.concurrency.solo", "celery.concurrency.thread", "solo", "threads")


class _Worker:
    """What only the worker knows. Pool processes inherit it when they are forked."""

    hard_s: float | None = None  # --time-limit
    soft_s: float | None = None  # --soft-time-limit
    enforces_limits = True


def _note_worker(sender: Any, **_: object) -> None:
    _Worker.hard_s = getattr(sender, "time_limit", None)
    _Worker.soft_s = getattr(sender, "soft_time_limit", None)
    pool = getattr(sender, "pool_cls", None)
    _Worker.enforces_limits = getattr(pool, "__module__", pool) not in _POOLS_WITHOUT_LIMITS


signals.worker_init.connect(_note_worker)


def deadline_s(task: Any, request: dict[str, Any]) -> float | None:
    """When the waits of a task that starts now must end. None if it has no time limit."""
    hard_s, soft_s = request.get("timelimit") or (None, None)
    hard_s = hard_s or task.time_limit or _Worker.hard_s
    soft_s = soft_s or task.soft_time_limit or _Worker.soft_s
    if not ((hard_s or soft_s) and _Worker.enforces_limits):
        return None
    limit_s: float = min(filter(None, (hard_s, soft_s)))
    # The margin is for the call that follows the wait, or for sending the task back.
    return time.monotonic() + limit_s - min(limit_s / 10, 5)
