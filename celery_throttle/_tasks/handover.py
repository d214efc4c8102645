"""Moves a waiting task out of this worker, into its line or back to the broker.

A move is a copy followed by an acknowledgement. A crash in between leaves two, so each move
has a claim in Redis that only one of them can take: see `arrive` in line.lua.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .._limiter.budget import Recent
from .._limiter.turn import EARLY_S, new_ticket
from .._store.clock import Clock
from .._store.lines import Line, line_id
from .._store.node import Unreachable
from .._store.schedule import Schedule
from . import config, internals
from .broker import LONGEST_DELAY_S, Broker, Envelope
from .choice import HORIZON_S
from .releaser import Releaser
from .waiter import Waiter


class Handover:
    def __init__(self, app: Any, releaser: Releaser) -> None:
        self.broker = Broker(app)
        self.consumer: Any = None
        self._store = config.runtime_of(app).store
        self._releaser = releaser
        self._own_clock = Clock()
        self._lines: Recent[Line] = Recent()

    def line_id(self, waiter: Waiter) -> str:
        if not waiter.line_id:
            if waiter.ticket.line:
                name = Line.queue_of(waiter.ticket.line)
            else:
                queue = internals.source_queue(self.consumer, waiter.message)
                # A broadcast or other temporary queue may be gone when the task comes back.
                name = "" if queue is None or queue.auto_delete or queue.exclusive else queue.name
            waiter.queue = name
            waiter.line_id = line_id(
                name, [(c.budget.name, c.tenant) for c in waiter.read_claims()]
            )
        return waiter.line_id

    def can_move(self, waiter: Waiter) -> bool:
        self.line_id(waiter)
        return bool(waiter.queue)

    def arrival_order(self, waiter: Waiter) -> int:
        """For a first check. With regions we do not know whose clock to go by yet."""
        if self._store is None or len(self._store.servers) > 1 or waiter.fields.get("eta"):
            return 0
        return self._store.servers[0].clock.now_us() - waiter.held_us

    def begin_wait(self, waiter: Waiter) -> None:
        waiter.ticket.since = waiter.ticket.since or self._arrival_us(waiter)

    def waited_s(self, waiter: Waiter) -> float:
        return (
            max(0, self._now_us(waiter) - waiter.ticket.since) / 1e6 if waiter.ticket.since else 0.0
        )

    def seconds_to_deadline(self, waiter: Waiter) -> float:
        """Until it expires or passes `max_wait`."""
        expires_s = waiter.seconds_until("expires")
        left_s = math.inf if expires_s is None else expires_s + 0.01
        if waiter.rules and waiter.rules.max_wait_s is not None:
            left_s = min(left_s, waiter.rules.max_wait_s - self.waited_s(waiter))
        return left_s

    def seconds_to_verify(self, waiter: Waiter) -> float:
        """Reads a message's countdown. `verify` drops the parked copy, so it waits for the end:
        if this worker dies first, a Redis broker may keep the task for an hour, or lose it."""
        ticket, broker = waiter.ticket, self.broker
        if waiter.due_at or not ticket.due:
            return 0
        left_s = min((ticket.due - self._now_us(waiter)) / 1e6, LONGEST_DELAY_S + 5)
        waiter.due_at = time.monotonic() + left_s
        can_hold = not broker.is_amqp and left_s < min(
            2 * HORIZON_S, broker.visibility_timeout_s / 3
        )
        return left_s - EARLY_S if ticket.released and can_hold else 0

    def verify(self, waiter: Waiter) -> bool:
        """False if another copy of this task has gone ahead; this one is then dropped."""
        ticket = waiter.ticket
        if self._store is not None:
            try:
                self._check_claims(waiter)
            except Unreachable:
                # A parked copy would run as well once Redis is back, so these must wait for it.
                if ticket.released or waiter.maybe_parked:
                    raise
        if waiter.handed_over:
            return False
        waiter.unverified = waiter.maybe_parked = ticket.released = False
        ticket.source = ticket.region = ""
        return True

    def _check_claims(self, waiter: Waiter) -> None:
        assert self._store is not None
        ticket, name = waiter.ticket, waiter.identity()
        if ticket.source:
            due_us = ticket.due if ticket.released else None
            parked_in = self._store.server_in(ticket.region) if ticket.released else None
            name = Line(self._store, ticket.line, parked_in).arrive(
                ticket.source, name, due_us, redelivered=False
            )
        if name and waiter.redelivered and waiter.read_claims():
            line = self._line(waiter)
            name = line.arrive("", name, None, redelivered=True)
            if not name:  # whoever parked it may have died before putting the line on the books
                Schedule(self._store, line.server).enlist(line)
        if name:
            waiter.name = name
        else:
            self._let_go(waiter, None)

    def park(self, waiter: Waiter, *, only_behind_others: bool = False) -> int:
        """Returns the line's length, or 0 if it did not park."""
        assert self._store is not None
        line, envelope = self._line(waiter), Envelope.of(waiter.message)
        waiter.note_route()
        since_us = waiter.ticket.since or self._arrival_us(waiter)
        ticket = replace(
            waiter.ticket, since=since_us, order=0, due=0, firm=False, line="", source="", copy=""
        )
        left_s = self.seconds_to_deadline(waiter)
        # Entries with the same score sort by name, so it begins with the exact arrival.
        entry = f"{since_us:x}{new_ticket()}"
        parking = line.park_command(
            entry,
            envelope.to_bytes(),
            {
                "task": waiter.task.name,
                "id": waiter.task_id,
                "costs": [claim.cost for claim in waiter.read_claims()],
                "ticket": ticket.fields(),
            },
            rank=self.broker.priority_rank(envelope),
            since_us=since_us,
            deadline_us=self._now_us(waiter) + int(left_s * 1e6) if left_s < 1e9 else None,
            source=waiter.identity(),
            only_behind_others=only_behind_others,
        )
        try:
            length, urgent = Schedule(self._store, line.server).park(
                line, parking, waiter.task_id, entry
            )
        except Unreachable as error:
            if error.was_sent:
                waiter.unverified = waiter.redelivered = waiter.maybe_parked = True
            raise
        if length:
            self._let_go(waiter, line)
            if urgent:
                self._releaser.nudge()
        return length

    def hop(self, waiter: Waiter, delay_s: float = 0) -> None:
        """Back to the broker, with the countdown that remains."""
        line = self._line(waiter) if self._store else None
        waiter.note_route()
        ticket = replace(
            waiter.ticket,
            due=max(0, self._now_us(waiter) + int((waiter.due_at - time.monotonic()) * 1e6)),
            line=self.line_id(waiter),
            source=waiter.identity(),
            copy=new_ticket(),
        )
        if line:
            with suppress(Unreachable):  # then only a crash just now can double it
                line.open_claim(ticket.source)
        waiter.unverified = waiter.redelivered = True  # a failed publish may still arrive
        self.broker.publish(Envelope.of(waiter.message), waiter.queue, ticket, delay_s)
        self._let_go(waiter, line)

    def _let_go(self, waiter: Waiter, claimed_in: Line | None) -> None:
        waiter.handed_over = True
        if (waiter.acked or waiter.ack()) and claimed_in:
            self._releaser.settle_later(claimed_in, waiter.identity())
        waiter.forget()

    def _line(self, waiter: Waiter) -> Line:
        assert self._store is not None
        line = self._lines.get(self.line_id(waiter))
        if line is None:
            self._lines.put(waiter.line_id, line := Line(self._store, waiter.line_id))
        return line

    def _now_us(self, waiter: Waiter) -> int:
        return (self._line(waiter).server.clock if self._store else self._own_clock).now_us()

    def _arrival_us(self, waiter: Waiter) -> int:
        """Its receipt, so that a detour through the pool does not cost it its order."""
        if waiter.fields.get("eta") or waiter.ticket.sent_back:
            return self._now_us(waiter)
        return self._now_us(waiter) - waiter.held_us
