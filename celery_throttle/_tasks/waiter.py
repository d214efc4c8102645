"""A message in a worker's hands, until its task starts or it is handed over."""

from __future__ import annotations

import hashlib
import json
import random
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from celery.utils.time import maybe_iso8601, maybe_make_aware

from .._limiter.budget import Claim
from .._limiter.judge import next_shard
from .._limiter.turn import new_ticket
from .._store.plans import to_json
from .broker import DELIVERY_HEADERS
from .rules import Rules
from .ticket import HEADER, Ticket


def nothing(*_: object) -> None:
    pass


class Waiter:
    def __init__(
        self,
        task: Any,
        rules: Rules | None,
        message: Any,
        ack: Callable[[], bool],
        resume: Callable[[], None],
    ) -> None:
        """`resume` passes the message to Celery, which sends it on to the pool."""
        self.task, self.rules, self.message = task, rules, message
        self.ack, self.resume = ack, resume
        self.cut_short: Callable[[], None] = nothing  # ends the countdown that it is in
        self.received_at = time.monotonic()
        self.due_at = 0.0  # on the monotonic clock
        self.claims: list[Claim] | None = None  # those that are enforced
        self.queue = self.line_id = ""
        self.acked = self.handed_over = self.maybe_parked = False
        self.session: object = None  # the broker connection that it came on
        self.lost_processes = 0
        self.redelivered = bool(message.delivery_info.get("redelivered"))
        self.name = ""  # among the copies of this task; see `identity`
        # Taken off the message, so that neither the task nor what it sends ever sees it.
        header = message.headers.pop(HEADER, None)
        ticket = None if header is None else Ticket.from_header(header)
        self.ticket = ticket or Ticket(new_ticket(), next_shard())
        self.unverified = bool(ticket or self.redelivered)  # another copy may exist
        if ticket:
            for name in [name for name in message.headers if name.startswith(DELIVERY_HEADERS)]:
                del message.headers[name]
            exchange, routing_key, redelivered = json.loads(ticket.route)
            message.delivery_info.update(exchange=exchange, routing_key=routing_key)
            if redelivered:
                message.delivery_info["redelivered"] = True

    @cached_property
    def jitter(self) -> float:
        return random.uniform(0.5, 1)

    @property
    def held_us(self) -> int:
        return int((time.monotonic() - self.received_at) * 1e6)

    @property
    def is_new(self) -> bool:
        return not self.ticket.since

    @property
    def fields(self) -> Mapping[str, Any]:
        """The task's id, eta and so on: headers, or the body in Celery's protocol 1."""
        payload = self.message.payload
        fields: Mapping[str, Any] = self.message.headers
        return {**payload, **fields} if isinstance(payload, dict) else fields

    @property
    def task_id(self) -> str:
        return str(self.fields["id"])

    def read_claims(self) -> list[Claim]:
        """Empty if it cannot tell; the pool will then say why."""
        if self.claims is None and self.rules:
            try:
                payload = self.message.payload
                if isinstance(payload, dict):
                    payload = payload.get("args", ()), payload.get("kwargs", {})
                claims = self.rules.claims(payload[0], payload[1], self.message.headers)
            except (ValueError, TypeError, LookupError):
                claims = []
            self.claims = [claim for claim in claims if not claim.budget.shadow]
        return self.claims or []

    def seconds_until(self, field: str) -> float | None:
        """Until the sender's `eta` or `expires`."""
        if not (text := self.fields.get(field)):
            return None
        try:
            moment = maybe_iso8601(text)
            return float(maybe_make_aware(moment, self.task.app.timezone).timestamp()) - time.time()
        except (ValueError, TypeError, AttributeError, OverflowError):
            return None  # Celery reports it

    def identity(self) -> str:
        """The same for a message and its redelivery, and different for any other."""
        if not self.name:
            message, body = self.message, self.message.body
            # Redis keeps a message's delivery tag; RabbitMQ numbers each delivery anew.
            tag = message.delivery_tag if isinstance(message.delivery_tag, str) else ""
            digest = hashlib.sha256(
                to_json([self.task_id, str(self.fields.get("retries")), tag]).encode()
            )
            digest.update(body.encode(errors="replace") if isinstance(body, str) else body)
            self.name = self.ticket.copy or digest.hexdigest()[:24]
        return self.name

    def forget(self) -> None:
        """These refer back to us; breaking the cycles frees the message at once."""
        self.resume = self.cut_short = nothing

    def note_route(self) -> None:
        route = self.message.delivery_info
        self.ticket.route = to_json(
            [route.get("exchange"), route.get("routing_key"), bool(route.get("redelivered"))]
        )
