"""Runs a throttled body that has had its turn, and sends its task back if it meets a limit."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from celery.exceptions import Ignore, MaxRetriesExceededError, SoftTimeLimitExceeded, TaskPredicate

from .._limiter import control
from .._limiter.lending import bucket_id
from .._limiter.running import Running
from .._values.decision import RateLimited
from .._values.replies import LONGEST_PAUSE_S
from . import spans

# With these the task's fate is already decided. After `Retry`, a copy is in the queue.
_DECIDED = (TaskPredicate, MaxRetriesExceededError, SoftTimeLimitExceeded)
_MOST_ERRORS_SEARCHED = 1000


def run_body(
    run: Running, body: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    is_outermost = not run.in_body  # stacked uses of `throttled` each have a wrapper
    callers_error = sys.exc_info()[1]
    try:
        if is_outermost:
            _enter(run)
        return body(*args, **kwargs)
    except _DECIDED:
        raise
    except Exception as error:
        limited = _rate_limit_behind(error, callers_error)
        if limited is None:
            raise
        if limited._from_call and run.calls == run.futile_calls and not run.has_helpers:
            _refund_start(run)
        _pause_tenant(run, limited)
        if not run.may_requeue:
            raise
        run.sent_back = True
        raise Ignore from None  # which `autoretry_for` lets through
    finally:
        if is_outermost:
            for slot in run.slots.values():
                slot.end()


def _enter(run: Running) -> None:
    run.in_body = True
    if run.is_applied or not run.in_place:
        spans.describe(run)
    for slot in run.slots.values():
        slot.offer_to_threads(to_any_call=not run.in_helper)


def _rate_limit_behind(error: Exception, callers_error: BaseException | None) -> RateLimited | None:
    """Finds a `RateLimited` among the errors that `error` was raised from, groups or holds."""
    found: list[BaseException] = [error]
    # What the caller was handling is the context of every error here, and the cause of none.
    seen = {id(error), id(callers_error)}
    for current in found:
        if isinstance(current, RateLimited):
            return current
        links = [current.__cause__, current.__context__]
        for held in (*current.args, *vars(current).values()):
            links += held if isinstance(held, (list, tuple)) else [held]
        for link in links:
            is_new = isinstance(link, BaseException) and id(link) not in seen
            if link is not None and is_new and len(found) < _MOST_ERRORS_SEARCHED:
                seen.add(id(link))
                found.append(link)
    return None


def _refund_start(run: Running) -> None:
    """No call of this run had any effect, and the next run pays again."""
    for claim in run.claims:
        if not claim.budget.shadow and (unspent := run.spend(claim)):
            control.adjust(claim.budget, claim.tenant, -unspent)


def _pause_tenant(run: Running, error: RateLimited) -> None:
    if not error._paused.isdisjoint(run.slots):
        return
    span_s = error.retry_after
    span_s = min(span_s, LONGEST_PAUSE_S) if span_s is not None and span_s > 0 else None
    # One tenant's trouble must not stop a budget that all share, unless there is no other.
    for claim in [claim for claim in run.claims if not claim.budget.shared] or run.claims:
        error._paused |= {bucket_id(claim)}
        is_refusal = not (error._from_wait or error._from_call)
        control.pause_as_asked(claim.budget, claim.tenant, span_s, is_refusal=is_refusal)
