"""Which of a line's first tasks come out now, and when the line needs its next look."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any

from .._limiter import judge, slots, turn
from .._limiter.budget import Claim, OverridesFailed
from .._store.buckets import Ask
from .._store.lines import Candidate, Checkout, Line
from .._store.process import log_rarely
from .decorator import rules_of
from .ticket import Ticket

HORIZON_S = 1.5  # a place this near is a countdown in a worker, not a parked task
_SLOT_LOOK_S = 5.0  # a freed slot wakes the line; this is for holders that died
_TURNS_PER_S = 50


class Choice:
    def __init__(self, app: Any, line: Line, checkout: Checkout, latest_look_s: float) -> None:
        self.chosen: list[tuple[Candidate, Ticket]] = []
        self.next_look_s = 0.0
        self.order = checkout.order  # the line's own place in the buckets' queues
        self.is_foreign = False  # this worker does not know the first task
        self._app, self._line, self._latest_look_s = app, line, latest_look_s
        self._most = math.inf
        for candidate in checkout.candidates:
            ticket = Ticket.from_fields(candidate.description["ticket"])
            ticket.due, ticket.revoked = line.server.clock.now_us(), candidate.why == "revoked"
            if candidate.why == "turn" and candidate.description["task"] not in app.tasks:
                self._leave_to_others(candidate, checkout)
                break
            if candidate.why == "turn" and not self._place(candidate, ticket):
                break
            copy = replace(
                ticket,
                line=line.id,
                source=candidate.entry,
                copy=turn.new_ticket(),
                released=True,
                region=line.region,
            )
            self.chosen.append((candidate, copy))
            if len(self.chosen) >= self._most:
                break

    def withdraw(self, task_name: str) -> None:
        """The line is empty: it must not hold a place."""
        task = self._app.tasks.get(task_name)
        claims = self._claims(task, [0] * len(self._line.claims)) if task else []
        for shard in range(max((claim.budget.declared.shards for claim in claims), default=0)):
            turn.leave(claims, self._line.id, shard)

    def _claims(self, task: Any, costs: list[float]) -> list[Claim]:
        """Empty if the task no longer waits for what this line does."""
        rules = rules_of(task)
        if rules is None or rules.enforced != {name for name, _ in self._line.claims}:
            return []
        return [
            Claim(rules.budgets[name], tenant, cost)
            for (name, tenant), cost in zip(self._line.claims, costs, strict=True)
        ]

    def _place(self, candidate: Candidate, ticket: Ticket) -> bool:
        """Gives the ticket its place, if that is near. Otherwise the line takes it."""
        claims = self._claims(
            self._app.tasks[candidate.description["task"]], candidate.description["costs"]
        )
        if not claims:
            return True
        ask: Ask = {
            "ticket": ticket.id,
            "line": self._line.id,
            "horizon": int(HORIZON_S * 1e6),
            "recheck": int(max(self._latest_look_s, HORIZON_S) * 1e6),
            "lease": int(slots.LEASE_S * 1e6),
        }
        if self.order:
            ask["order"] = self.order
        try:
            answer = judge.judge(claims, ask, ticket.shard)
        except ValueError:  # the gate will say why
            return True
        except OverridesFailed as error:
            log_rarely(logging.ERROR, "overrides", "Tasks wait, because the %s", error)
            self.next_look_s = self._latest_look_s
            return False

        if answer.verdict != "placed":
            wait_s = answer.wait_s - HORIZON_S
            if answer.degraded:
                wait_s = 1.0
            elif wait_s <= 0 or answer.limited_by == "concurrency":
                wait_s = max(_SLOT_LOOK_S, answer.wait_s)
            self.next_look_s, self.order = min(wait_s, self._latest_look_s), answer.order
            return False
        ticket.order, ticket.firm, self.order = answer.order, True, 0
        ticket.due = self._line.server.clock.now_us() + int(answer.wait_s * 1e6)
        # Lines take a shared throttle in turns: a few tasks each, then to the back.
        for budget, tenant, cost in claims:
            if budget.shared:
                rates = [
                    m.limit / m.period_s for m in budget.bucket(tenant, 0).plan.meters if m.period_s
                ]
                self._most = min(self._most, min(rates, default=0) / max(cost, 1) / _TURNS_PER_S)
        return True

    def _leave_to_others(self, candidate: Candidate, checkout: Checkout) -> None:
        now_us = self._line.server.clock.now_us()
        unserved_s = (now_us - (checkout.due_us or now_us)) / 1e6
        self.is_foreign, self.next_look_s = True, min(max(unserved_s / 4, 0.05), 60)
        if unserved_s > 60:
            log_rarely(
                logging.WARNING,
                "foreign",
                "Task %r is parked, but no worker knows it; it stays until one does, or a purge",
                candidate.description["task"],
            )
