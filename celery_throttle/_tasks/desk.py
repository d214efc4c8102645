"""The desk decides, in the consumer, how each throttled task waits.

Under the limit it makes no Redis call: the task goes straight to the gate. Once the gate has
turned one away, that tenant's line is open here, and its tasks get their places on receipt.
A near place is a countdown in this worker. A far one is parked, or reached in several hops.
"""

from __future__ import annotations

import logging
import math
import random
import time
from collections.abc import Callable
from typing import Any

from .._limiter import judge, slots, turn
from .._limiter.budget import Claim, Recent
from .._store.buckets import Answer, Ask
from .._store.node import Unreachable
from .._store.process import log_rarely
from . import announce, config, internals
from .broker import LONGEST_DELAY_S, SHORTEST_DELAY_S, delay_step_s
from .choice import HORIZON_S
from .gate import Deferral, Visit
from .handover import Handover
from .releaser import Releaser
from .sleepers import Sleepers
from .waiter import Waiter

_NEAR_S = 5.0  # a task that has a place keeps its countdown up to this, if the place slips
_OPEN_S = 5.0  # how long a line counts as open after the last task that had to wait in it
_RETRY_S = 1.0
_EARLY_CHECKS_PER_S = 50


class Desk:
    def __init__(self, app: Any, hold: Callable[[Waiter, float], None], releaser: Releaser) -> None:
        self._hold = hold
        self._handover = Handover(app, releaser)
        self._broker = self._handover.broker
        self._parks = config.runtime_of(app).settings.backlog == "redis"
        self._consumer: Any = None
        self._open_until: Recent[float] = Recent()  # by task name, and by line
        self._early_checks_at = 0.0

    def connected(self, consumer: Any) -> None:
        self._consumer = self._handover.consumer = consumer
        self._sleepers = Sleepers(consumer.timer)

    def advance(self, waiter: Waiter) -> None:
        """Takes the next step with a message that has just come, or whose countdown is over."""
        self._sleepers.discard(waiter)
        try:
            go_on = self._advance(waiter)
        except Exception as error:
            self._try_later(waiter, error)
            return
        if go_on:
            waiter.resume()

    def deferred(self, waiter: Waiter, deferral: Deferral | None) -> None:
        """The task is back from the pool without having finished."""
        if deferral is None or waiter.rules is None:
            self._hold(waiter, 0)
            return
        waiter.claims = []
        for name, tenant, cost, limits in deferral.claims:
            budget = waiter.rules.budgets[name]
            if not budget.fresh_answer(tenant) and not (
                deferral.answer and deferral.answer.degraded
            ):
                budget.remember(tenant, limits, 2.0)
            waiter.claims.append(Claim(budget, tenant, cost))
        try:
            answer = deferral.answer
            if answer is None:
                waiter.ticket.sent_back += 1
                waiter.ticket.order, waiter.ticket.firm = 0, False
                answer = self._place(waiter)
            elif waiter.is_new and answer.verdict == "placed" and self._park_behind_others(waiter):
                turn.leave(waiter.claims, waiter.ticket.id, waiter.ticket.shard)
                return
            if answer is None or self._follow(waiter, answer, announced=False):
                self._hold(waiter, 0)
        except Exception as error:
            self._try_later(waiter, error)

    def finished(self, waiter: Waiter) -> None:
        self._sleepers.wake_first(waiter.line_id)

    def visit(self, waiter: Waiter, token: int) -> Visit:
        ticket = waiter.ticket
        if waiter.is_new:
            horizon_us = int(HORIZON_S * 1e6) if self._parks else None
            order = self._handover.arrival_order(waiter)
            return Visit(
                token, ticket.id, ticket.shard, 0, order, 0, 0, ticket.sent_back, horizon_us
            )
        start_by = time.time() + waiter.due_at - time.monotonic() + turn.LATE_S
        return Visit(
            token,
            ticket.id,
            ticket.shard,
            ticket.since,
            ticket.order,
            start_by if ticket.firm else 0,
            self._handover.waited_s(waiter),
            ticket.sent_back,
            self._horizon_us(waiter),
        )

    def hand_over_now(self, waiter: Waiter) -> bool:
        for attempt in (self._handover.hop, self._handover.park):
            try:
                attempt(waiter)
            except Exception as error:
                self._complain(error)
            else:
                return True
        return False

    def _advance(self, waiter: Waiter) -> bool:
        """True if the message should now go to Celery."""
        if waiter.is_new and not waiter.unverified:
            if (
                self._open_until.get(waiter.task.name, 0) < time.monotonic()
                or not waiter.read_claims()
            ):
                return True
            line = self._handover.line_id(waiter)
            if self._open_until.get(line, 0) < time.monotonic():
                return True
        if waiter.unverified:
            if (delay_s := self._handover.seconds_to_verify(waiter)) > 0:
                self._hold(waiter, delay_s)
                return False
            if not self._handover.verify(waiter):
                return False
            if waiter.is_new:
                return self._advance(waiter)

        ticket = waiter.ticket
        if ticket.revoked:
            internals.revoke(waiter.task_id)
        if internals.is_revoked(waiter.task_id) or not waiter.read_claims():
            return True
        if (waiter.seconds_until("eta") or 0) > 0:
            return True  # the sender's own countdown comes first
        if not waiter.is_new and self._handover.seconds_to_deadline(waiter) <= 0:
            return True  # Celery expires it, or the gate gives it a last chance
        if time.monotonic() < waiter.due_at - turn.EARLY_S - 0.002:
            return self._count_down(waiter)
        if ticket.firm:
            return True
        if waiter.is_new:
            if self._handover.seconds_to_deadline(waiter) <= 0:
                return True
            if self._park_behind_others(waiter):
                return False
        answer = self._place(waiter)
        return answer is None or self._follow(waiter, answer, announced=not waiter.is_new)

    def _place(self, waiter: Waiter) -> Answer | None:
        """None if only the gate can tell."""
        ticket, claims = waiter.ticket, waiter.read_claims()
        if not all(claim.budget.fresh_answer(claim.tenant) for claim in claims):
            return None  # the user's `overrides` never run in the consumer
        ask: Ask = {
            "ticket": ticket.id,
            "lease": int(slots.LEASE_S * 1e6),
            "recheck": int(LONGEST_DELAY_S * 1e6),
        }
        if horizon_us := self._horizon_us(waiter):
            ask["horizon"] = horizon_us
        if ticket.since:
            ask["since"] = ticket.since
        if ticket.order:
            ask["order"] = ticket.order
        try:
            answer = judge.judge(claims, ask, ticket.shard)
        except ValueError:
            return None
        return None if answer.degraded and answer.limited_by != "outage" else answer

    def _follow(self, waiter: Waiter, answer: Answer, *, announced: bool) -> bool:
        """Acts on the script's answer. True if the message should now go to Celery."""
        ticket, wait_s = waiter.ticket, answer.wait_s
        if answer.verdict == "purged":
            ticket.revoked = True
            internals.revoke(waiter.task_id)
            self._sleepers.wake_first(waiter.line_id)
            return True
        ticket.order = answer.order or ticket.order
        if wait_s == 0 and waiter.is_new and not answer.ahead:
            self._open_until.pop(self._handover.line_id(waiter), None)
        elif wait_s:
            self._open(waiter)
            if not announced:
                announce.throttled(
                    waiter, waiter.read_claims(), lambda: answer, self._consumer.event_dispatcher
                )
        self._handover.begin_wait(waiter)

        if answer.degraded:
            # No queue spreads them out, so chance has to, more widely the longer they wait.
            wait_s = min(wait_s, 5.0) + random.uniform(0, min(self._handover.waited_s(waiter), 5.0))
            ticket.firm = answer.limited_by != "outage"
        elif answer.verdict == "refused" and self._handover.can_move(waiter):
            self._handover.park(waiter)
            return False
        elif answer.limited_by == "concurrency":
            ticket.firm, wait_s = False, min(wait_s, 30.0) + turn.EARLY_S
        else:
            check_s = self._next_check_s(waiter, wait_s)
            ticket.firm, wait_s = wait_s <= check_s, min(wait_s, check_s)
            if ticket.firm:
                self._sleepers.wake_first(waiter.line_id)
        waiter.due_at = time.monotonic() + wait_s
        return self._count_down(waiter)

    def _next_check_s(self, waiter: Waiter, wait_s: float) -> float:
        """Places are forecasts, so a far one is checked halfway."""
        if wait_s <= (_NEAR_S if self._parks else 2.0):
            return wait_s
        if self._broker.is_amqp:
            # Nothing can wake a task in a delay queue. Those that the worker has time for
            # check early, which is how a line notices a purge or a new limit.
            now, waited_s = time.monotonic(), self._handover.waited_s(waiter)
            self._early_checks_at = max(self._early_checks_at, now - 1)
            if self._early_checks_at < now:
                self._early_checks_at += 1 / _EARLY_CHECKS_PER_S
                wait_s = min(waited_s, 32.0)
            elif wait_s == math.inf:
                wait_s = 2 * waited_s
        return delay_step_s(max(wait_s / 2, 2.0))

    def _count_down(self, waiter: Waiter) -> bool:
        broker, now = self._broker, time.monotonic()
        delay_s = min(
            waiter.due_at - turn.EARLY_S - now, self._handover.seconds_to_deadline(waiter)
        )
        if delay_s <= 0 and not waiter.acked:
            return True
        if self._handover.can_move(waiter):
            # A message held too long is redelivered by Redis, and costs RabbitMQ's channel.
            # The jitter keeps a backlog that came at once from being re-queued at once.
            most_s = 4.0 if broker.is_amqp else broker.visibility_timeout_s / 3 * waiter.jitter
            may_hold_s = waiter.received_at + most_s - now
            longest_s = (
                SHORTEST_DELAY_S if broker.fixed_prefetch else 2.0 if waiter.ticket.firm else 1.0
            )
            if broker.is_amqp and (delay_s > longest_s or may_hold_s <= 0):
                slack_s = 0 if waiter.ticket.firm else 2 * turn.EARLY_S
                self._handover.hop(
                    waiter, delay_step_s(delay_s + slack_s) if delay_s > SHORTEST_DELAY_S else 0
                )
                return False
            if waiter.acked or may_hold_s <= 0:
                self._handover.hop(waiter)
                return False
            delay_s = delay_s if broker.is_amqp else min(delay_s, may_hold_s)
        self._hold(waiter, delay_s)
        if not waiter.ticket.firm and delay_s > 0:
            self._sleepers.add(waiter)
        return False

    def _park_behind_others(self, waiter: Waiter) -> bool:
        """Newcomers do not overtake parked tasks."""
        if not (self._parks and self._handover.can_move(waiter)):
            return False
        try:
            length = self._handover.park(waiter, only_behind_others=True)
        except Unreachable:
            if waiter.unverified:  # it may have been parked
                raise
            return False
        if length:
            self._open(waiter)
            claims, shard = waiter.read_claims(), waiter.ticket.shard

            def forecast() -> Answer:
                if not all(claim.budget.fresh_answer(claim.tenant) for claim in claims):
                    return Answer("refused", HORIZON_S)
                return judge.judge(claims, {"behind": max(0, length - 2), "lease": 1}, shard)

            announce.throttled(waiter, claims, forecast, self._consumer.event_dispatcher)
        return bool(length)

    def _horizon_us(self, waiter: Waiter) -> int | None:
        if not self._parks:
            return None
        return int((_NEAR_S if waiter.ticket.order else HORIZON_S) * 1e6)

    def _open(self, waiter: Waiter) -> None:
        until = time.monotonic() + _OPEN_S
        self._open_until.put(waiter.task.name, until)
        self._open_until.put(self._handover.line_id(waiter), until)

    def _try_later(self, waiter: Waiter, error: Exception) -> None:
        """The message stays with us, and with the broker too: it is not acknowledged."""
        if not isinstance(error, Unreachable):
            self._complain(error)
        if not waiter.handed_over:
            self._hold(waiter, _RETRY_S * random.uniform(0.5, 1.5))

    def _complain(self, error: Exception) -> None:
        log_rarely(
            logging.WARNING, "requeue", "Could not re-queue a throttled task; keeping it: %r", error
        )
