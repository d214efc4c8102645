"""How long the running task may wait in place before a time limit would stop it."""

from __future__ import annotations

from typing import Any

from celery import current_task, signals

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


def patience_s() -> float | None:
    """Seconds from the task's start in which waits must end. None if it has no time limit."""
    task = current_task._get_current_object()
    if task is None or not _Worker.enforces_limits:
        return None
    hard_s, soft_s = task.request.timelimit or (None, None)
    limits_s = (
        hard_s or task.time_limit or _Worker.hard_s,
        soft_s or task.soft_time_limit or _Worker.soft_s,
    )
    limit_s: float | None = min(filter(None, limits_s), default=None)
    # The margin is for the call that follows the wait, or for sending the task back.
    return None if limit_s is None else limit_s - min(limit_s / 10, 5)
