"""A chunk is one message that calls a task for each of its items: `chunks`, `starmap` or `map`.

It waits under the limits of that task, as if it were its next item.
"""

from __future__ import annotations

from typing import Any

from .decorator import rules_of
from .rules import Rules

CHUNK_TASKS = ("celery.starmap", "celery.map")


def rules_of_chunk(task: Any, kwargs: Any) -> Rules | None:
    """None if its items are not throttled, or `throttle_inline` says what they do."""
    try:
        called = task.app.tasks.get(kwargs["task"]["task"]) if kwargs["it"][0:] else None
    except (LookupError, TypeError):
        return None  # Celery reports it
    rules = called and rules_of(called)
    return rules if rules and rules.runtime.settings.inline in (None, "wait") else None


def item_arguments(task_name: str, kwargs: Any, index: int) -> tuple[Any, dict[str, Any]]:
    item = kwargs["it"][index]
    return (item if task_name == "celery.starmap" else (item,)), {}
