"""Adds the tenant, the throttle and the wait to a task's OpenTelemetry span."""

from __future__ import annotations

import sys

from celery import current_task

from .._limiter.running import Running
from .._values.tenants import printable

# Looked up and never imported, so that it costs nothing where it is not in use.
_INSTRUMENTATION = "opentelemetry.instrumentation.celery.utils"


def describe(run: Running) -> None:
    if (instrumentation := sys.modules.get(_INSTRUMENTATION)) is None or not current_task:
        return
    # Not the current span, which may be a child that a decorator has begun.
    found = instrumentation.retrieve_context(current_task, current_task.request.id)
    if not found or not run.claims:
        return
    span, tenant = found[0], next((c.tenant for c in run.claims if c.tenant is not None), None)
    if tenant is not None:
        span.set_attribute("celery_throttle.tenant", printable(tenant))
    span.set_attribute("celery_throttle.throttle", ",".join(c.budget.name for c in run.claims))
    span.set_attribute("celery_throttle.wait_seconds", float(run.waited_s))
