"""Celery signals. Receivers must accept `**kwargs`."""

from ._tasks.announce import outage_ended, outage_started, task_dropped, task_throttled

__all__ = ["outage_ended", "outage_started", "task_dropped", "task_throttled"]
