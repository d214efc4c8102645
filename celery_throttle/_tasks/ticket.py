"""What a waiting task carries with it. In the broker it travels as one header."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from .._store.plans import to_json
from .._store.store import FORMAT_VERSION

HEADER = "celery_throttle"


@dataclass(slots=True)
class Ticket:
    """It grants nothing: only the script, in the executing process, lets a task start.
    Times are microseconds on Redis's clock."""

    id: str
    shard: int = 0
    since: int = 0  # when it began to wait; 0 if it has not yet
    order: int = 0  # its arrival in the buckets' queues
    due: int = 0  # when to check again
    firm: bool = False  # `due` is its place, not a stop on the way
    sent_back: int = 0  # times that its body raised RateLimited
    revoked: bool = False
    line: str = ""
    source: str = ""  # what this message is a copy of; see `arrive` in line.lua
    copy: str = ""
    released: bool = False  # the source was a parked task
    region: str = ""  # where that was parked
    route: str = ""  # the exchange, routing key and redelivered flag that it first came with

    def fields(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _TYPES}
        return {"v": FORMAT_VERSION, **{name: value for name, value in values.items() if value}}

    def header(self) -> str:
        return to_json(self.fields())

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Ticket:
        known = {name: fields[name] for name in _TYPES if name in fields}
        for name, value in known.items():
            if type(value).__name__ != _TYPES[name] or (
                type(value) is int and not 0 <= value < 2**52
            ):
                raise ValueError(name)
            if type(value) is str and not value.isascii():
                raise ValueError(name)
        return cls(**known)

    @classmethod
    def from_header(cls, header: Any) -> Ticket | None:
        """None for junk: the task then waits like any newcomer."""
        try:
            ticket = cls.from_fields(json.loads(header))
            queue, claims = json.loads(ticket.line)
            exchange, routing_key, _ = json.loads(ticket.route)
            texts = [queue, exchange or "", routing_key or "", *(n + (t or "") for n, t in claims)]
        except (ValueError, TypeError, RecursionError):
            return None
        return ticket if all(isinstance(text, str) for text in texts) else None


_TYPES = {field.name: field.type for field in dataclasses.fields(Ticket)}
