"""The gate runs in the executing process, just before Celery traces the task. Nothing else
lets a throttled task start, and a task that it turns away leaves no trace: no state, no
signal, no retry spent."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from celery import current_app, states
from kombu.serialization import loads, prepare_accept_content

from .._limiter import judge, running, turn
from .._limiter.budget import Claim, OverridesFailed
from .._limiter.running import Running
from .._limiter.slots import Slots
from .._store.buckets import Answer
from .._store.process import log_rarely
from .._values.limits import Limits
from . import doorbell, internals
from .broker import LONGEST_DELAY_S
from .decorator import rules_of
from .rules import Rules

MOST_SENT_BACK = 20
_OVERRIDES_RETRY_S = 2.0


class Visit(NamedTuple):
    """What the desk tells the gate about a task. Times are as in `Ticket`."""

    token: int  # to ring the doorbell with
    ticket: str
    shard: int
    since: int
    order: int
    start_by: float  # it is on time if it reaches the gate by this wall-clock time
    waited_s: float
    sent_back: int
    horizon_us: int | None  # None if far places are not parked


class Deferral(NamedTuple):
    """What the gate returns in place of a result."""

    answer: Answer | None  # None if the body ran, and sent the task back
    claims: list[tuple[str, str | None, float, Limits | None]]  # with the answer of `overrides`


def run(
    trace: Callable[..., Any],
    visit_fields: tuple[Any, ...],
    name: str,
    task_id: str,
    request: dict[str, Any],
    body: Any,
    content_type: str | None,
    content_encoding: str | None,
) -> Any:
    """Takes the place of Celery's `trace` in the pool, with the same arguments after ours."""
    app, visit = current_app._get_current_object(), Visit(*visit_fields)
    task = app.tasks[name]
    rules = rules_of(task)
    assert rules is not None
    if content_type:
        body = loads(body, content_type, content_encoding, accept=_accepted_content(app))

    slots: list[Slots | None] = []
    try:
        try:
            claims = _claims(rules, body, request)
            enforced = [c for c in claims if not c.budget.shadow] if rules.any_shadow else claims
            if enforced and (answer := _admit(rules, enforced, visit, slots)):
                return _deferral(answer, enforced)
        except Exception as error:
            doorbell.ring(visit.token)
            return internals.report_failure(task, error, request, body)
        if len(enforced) < len(claims):
            shadowed = [claim for claim in claims if claim.budget.shadow]
            slots.append(turn.try_in_shadow(shadowed, visit.ticket, slot=True))

        doorbell.ring(visit.token)
        may_requeue = bool(enforced) and visit.sent_back < MOST_SENT_BACK - 1
        state = Running(rules.runtime, claims, set(rules.uses), may_requeue)
        context = running.current.set(state)
        try:
            result = trace(name, task_id, request, body, None, None)
        finally:
            running.current.reset(context)
    finally:
        for held in slots:
            if held:
                held.free()
    if not state.sent_back:
        return result
    if task.track_started and not request.get("ignore_result", task.ignore_result):
        task.backend.store_result(task_id, None, states.PENDING)
    return _deferral(None, enforced)


@lru_cache(maxsize=8)
def _accepted_content(app: Any) -> Any:
    return prepare_accept_content(app.conf.accept_content)


def _claims(rules: Rules, payload: Any, request: dict[str, Any]) -> list[Claim]:
    try:
        # In Celery's protocol 1 the headers are nested.
        headers = {**request, **request["headers"]} if request.get("headers") else request
        return rules.claims(payload[0], payload[1], headers)
    except ValueError as error:
        if rules.enforced:
            raise
        log_rarely(
            logging.WARNING, f"shadow {rules.name}", "Out of shadow mode this would fail: %s", error
        )
        return []


def _admit(
    rules: Rules, claims: list[Claim], visit: Visit, slots: list[Slots | None]
) -> Answer | None:
    """None once the task may start."""
    # Only a task that is on time may nap. If late ones did, a stall would turn the pool
    # into a waiting room for one tenant.
    ask = turn.start_ask(visit.ticket, on_time=time.time() < visit.start_by, slot=True)
    ask["recheck"] = int(LONGEST_DELAY_S * 1e6)
    if visit.horizon_us:
        ask["horizon"] = visit.horizon_us
    if visit.since:
        ask["since"] = visit.since
    if visit.order:
        ask["order"] = visit.order

    while True:
        try:
            answer = judge.take(claims, ask, visit.shard)
        except OverridesFailed as error:
            answer = _wait_for_overrides(error)
        if answer.verdict not in ("taken", "nap"):
            break
        if answer.verdict == "taken":
            slots.append(Slots.of(claims, visit.ticket, visit.shard) if answer.has_slots else None)
        if answer.wait_s:
            woken_by = time.monotonic() + answer.wait_s + turn.LATE_S
            time.sleep(answer.wait_s)
            if time.monotonic() > woken_by or time.time() > visit.start_by + turn.NAP_S:
                ask["nap"] = 0
            if answer.verdict == "nap" or time.monotonic() > woken_by:
                if slots and (held := slots.pop()):
                    held.free()
                ask["order"] = answer.order or ask.get("order", 1)
                continue
        for budget, _, _ in claims:
            if budget.runtime.settings.metrics:
                budget.counters.time(budget.name, "wait", visit.waited_s)
        return None

    if (
        answer.verdict != "purged"
        and rules.max_wait_s is not None
        and visit.waited_s >= rules.max_wait_s
    ):
        if answer.verdict == "placed":
            turn.leave(claims, visit.ticket, visit.shard)
        raise turn.refusal(
            claims[answer.binding], answer, f"no turn within max_wait={rules.max_wait_s:g} s"
        )
    return answer


def _wait_for_overrides(error: OverridesFailed) -> Answer:
    """Failing would lose the task to a database's hiccup, and running it could break a limit."""
    log_rarely(logging.ERROR, "overrides", "Tasks wait, because the %s", error)
    internals.close_old_database_connections()
    return Answer("refused", _OVERRIDES_RETRY_S, limited_by="overrides", degraded=True)


def _deferral(answer: Answer | None, claims: list[Claim]) -> Deferral:
    return Deferral(
        answer, [(b.name, tenant, cost, b.answer(tenant)) for b, tenant, cost in claims]
    )
