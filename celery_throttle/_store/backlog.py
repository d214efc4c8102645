"""Speaks to the scripts in lua/backlog: changes to the parked tasks of one region."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple, TypedDict

from .lines import Line, line_named
from .plans import to_json
from .scripts import evaluate
from .servers import Server
from .store import Store

Op = Sequence[Any]
_BATCH = 200  # ops in one script, so that none blocks Redis for long


class Description(TypedDict, total=False):
    """What is stored beside a parked message. Names and ids are as `key_part` gives them."""

    queue: str
    tenant: str
    id: str
    name: str
    line: str  # its line's id
    costs: list[float]
    header: dict[str, Any]  # the fields of our header
    arrived: int  # its order in line, in microseconds
    expires: int  # in milliseconds, as is the next
    gives_up: int  # when it passes max_wait
    key: str  # for `coalesce`
    kept: bool  # it is never replaced
    retried: bool  # it has run before, so it replaces no task that has not


class Parking(TypedDict, total=False):
    """What a call of `park` asks for."""

    entry: str
    description: str
    line: str  # see Line.about
    rank: int  # 0 is the highest priority
    marker: str  # the key that records this move
    marker_s: int
    is_original: bool  # no other copy exists, whatever the marker says
    only_behind_others: bool
    lease: Op  # the arguments of `finish`, for a lease that this replaces
    wait_ms: float  # the countdown, if the line is new
    weight: float
    most: int  # max_backlog
    lifts: str  # the barrier that waits for this task
    is_sender: bool


class Outcome(Enum):
    PARKED = b"parked"
    NO_LINE = b"no line"  # it was to be parked only behind others
    TWIN = b"twin"  # another copy has gone ahead
    REPLACED = b"coalesce"  # a newer task with its key waits already
    OVERFLOW = b"max_backlog"

    @property
    def reason(self) -> str:
        return str(self.value.decode())


class Parked(NamedTuple):
    outcome: Outcome
    length: int
    room: int  # how many of the line's tasks are thought to be within the limit
    replaced: tuple[Description, bytes, str] | None  # for a sender to report


class Backlog:
    def __init__(self, store: Store, server: Server) -> None:
        self.store, self.server = store, server
        self.root = store.backlog_root

    def run(self, *ops: Op, message: bytes = b"") -> list[Any]:
        """Runs ops in one script, and returns their replies."""
        script, asked_at = self.server.clock.scripts.backlog, time.monotonic()
        now_us, *replies = self.server.run(evaluate(script, [self.root], to_json(ops), message))
        self.server.clock.hear(now_us, asked_at)
        return list(replies)

    def run_in_batches(self, ops: Sequence[Op]) -> list[Any]:
        batches = (ops[start : start + _BATCH] for start in range(0, len(ops), _BATCH))
        return [reply for batch in batches for reply in self.run(*batch)]

    def park(self, parking: Parking, message: bytes) -> Parked:
        outcome, length, room, *old = self.run(("park", parking), message=message)[0]
        replaced = (json.loads(old[0]), old[1], old[2].decode()) if old else None
        return Parked(Outcome(outcome), length, room, replaced)

    def wake(self, lines: Iterable[Line], *, for_slot: bool = False) -> bool:
        """Ends these lines' countdowns. Returns whether any of them exists."""
        return any(self.run_in_batches([_wake_op(line, for_slot) for line in lines]))

    def purge(self, line: Line) -> int:
        total = 0
        while batch := self.run(("purge", line.name, _BATCH))[0]:
            total += batch
        return total


def _wake_op(line: Line, for_slot: bool) -> Op:
    if line.rotation:
        return ("wake_rotation", line.queue_part, line.rotation[0])
    return ("wake", line.queue_part, line.tenant_part, line.name, for_slot)


def backlogs(store: Store) -> list[Backlog]:
    return [Backlog(store, server) for server in store.servers]


def wake_listed(store: Store, line_ids: Iterable[bytes], *, for_slot: bool) -> bool:
    """Wakes the lines that stand in a bucket's queue, each in its own region."""
    by_server = defaultdict(list)
    for line in (line_named(line_id.decode()) for line_id in line_ids):
        server = store.server_in(line.rotation[1]) if line.rotation else store.server(line.tenant)
        if server:
            by_server[server].append(line)
    woken = [
        Backlog(store, server).wake(lines, for_slot=for_slot) for server, lines in by_server.items()
    ]
    return any(woken)
