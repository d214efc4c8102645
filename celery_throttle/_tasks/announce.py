"""Tells the outside that a task waits, or that Redis is out: signals, events, logs, counts."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from celery.utils.dispatch import Signal

from .._limiter.budget import Claim
from .._store.buckets import Answer
from .._store.process import log_rarely
from .._values.tenants import printable
from .waiter import Waiter

task_throttled = Signal(
    name="task_throttled", providing_args={"task", "task_id", "tenant", "throttle", "decision"}
)
outage_started = Signal(name="outage_started", providing_args={"address", "error"})
outage_ended = Signal(name="outage_ended", providing_args={"address"})


def outage(address: str, error: str | None) -> None:
    if error is None:
        outage_ended.send(sender=None, address=address)
    else:
        outage_started.send(sender=None, address=address, error=error)


def throttled(
    waiter: Waiter, claims: list[Claim], forecast: Callable[[], Answer], events: Any
) -> None:
    """`forecast` may cost a call to Redis, so it runs only if somebody listens."""
    task = waiter.task
    if waiter.is_new:
        for budget, tenant, _ in claims:
            if budget.runtime.settings.metrics:
                budget.counters.add(budget.name, "deferred")
            log_rarely(
                logging.INFO,
                f"waiting {budget.name}",
                "Tasks are waiting for throttle %r, among them tenant %s's",
                budget.name,
                printable(tenant),
            )
    sends_events = events and events.enabled and task.send_events
    sends_events = sends_events and (not events.groups or "task" in events.groups)
    if not (sends_events or task_throttled.receivers):
        return
    answer = forecast()
    budget, tenant, _ = claims[answer.binding]
    task_throttled.send(
        sender=task,
        task=task,
        task_id=waiter.task_id,
        tenant=tenant,
        throttle=budget.name,
        decision=answer.decision(),
    )
    if sends_events:
        about = {"uuid": waiter.task_id, "name": task.name}
        events.send(
            "task-throttled",
            tenant=printable(tenant),
            throttle=budget.name,
            limited_by=answer.limited_by,
            retry_after=answer.retry_after,
            **about,
        )
        # Monitors rank a state they do not know above STARTED and REVOKED, and would show
        # THROTTLED through both. An event that names a state sets it whatever its rank.
        events.send("task-sent", state="PENDING", **about)
