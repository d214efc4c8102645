"""The parked tasks that this worker has taken from one region, and must finish or give back."""

from __future__ import annotations

import json
import math
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from ..._store.backlog import Backlog, Description, Op
from ..._store.lines import line_named
from ..._store.node import Unreachable
from ..._store.plans import to_json
from ..._values.tenants import key_part
from .forecast import FromLine, Report

GUESS_S = 0.05  # the pool time that lease.lua charges at first
SAFE_S = 12.0  # how long leases surely last after a renewal; upkeep.lua gives them 15 s
_SETTLED_S = 3.0  # after an outage, the time that other workers get to renew theirs


class Prospect(NamedTuple):
    """What a queue has for a free process."""

    due_at: float  # on the monotonic clock; infinite if nothing is in sight
    rank: int  # of the highest priority that is ready
    tenants: int  # how many are ready
    has_exits: bool = False

    @classmethod
    def read(cls, reply: list[int]) -> Prospect:
        wait_us, rank, tenants, *exits = reply
        due_at = math.inf if wait_us < 0 else time.monotonic() + wait_us / 1e6
        return cls(due_at, rank, tenants, any(exits))


NO_PROSPECT = Prospect(math.inf, 0, 0)


class Lease:
    """One leased task. An exit is one that left its line for a `reason`, or past max_wait."""

    def __init__(self, leases: Leases, entry: bytes, description: bytes, message: bytes) -> None:
        self.leases, self.backlog = leases, leases.backlog
        self.entry, self.message = entry.decode(), message
        self.description: Description = json.loads(description)
        self.line = line_named(self.description["line"])
        self.is_exit, self.reason = True, ""
        self.redelivered = self.more = False
        self.serial = self.shared_serial = self.length = self.room = 0
        self.weight = 1.0
        self.next_costs: list[float] = []

    @property
    def is_held(self) -> bool:
        return self.leases.held.get(self.entry) is self

    def for_gate(self) -> FromLine:
        return FromLine(self.line.id, self.more, self.next_costs, self.leases.safe_until)

    def report(self, report: Report, *, refused: bool) -> None:
        if not self.is_exit:
            own, shared = report.own.for_script(), report.shared.for_script()
            figures = (self.serial, own, self.shared_serial, shared, report.weight, refused)
            self.leases.say_later(("report", self._name(), self.entry, *figures), self.line.queue)

    def charge(self, span_s: float, took_s: float) -> None:
        """Adds to the tenant's pool time. `took_s` is the whole time, once the task has ended."""
        figures = (span_s * 1e3, self.weight, took_s * 1e3)
        self.leases.say_later(("charge", self.line.queue_part, self.line.tenant_part, *figures))

    def finish_op(self) -> Op:
        return ("finish", self._name(), self.entry, self.leases.worker, self.is_exit)

    def finish(self) -> None:
        """Deletes the parked copy, as an acknowledgement does in the broker."""
        self.leases.end(self, self.finish_op())

    def give_back(self, *, redelivered: bool = False) -> None:
        self.leases.end(self, ("give_back", self.entry, self.leases.worker, redelivered))

    def _name(self) -> dict[str, Any]:
        return {k: v for k, v in self.description.items() if k in ("queue", "tenant", "id", "key")}


class Leases:
    """Any thread may call it. What it is told goes to Redis with the next call, or at `flush`."""

    def __init__(self, backlog: Backlog, worker: str) -> None:
        self.backlog, self.worker = backlog, worker
        self.held: dict[str, Lease] = {}
        self.safe_until = 0.0  # on the monotonic clock
        self._lock = threading.RLock()  # keeps the ops in order
        self._unsaid: list[Op] = []
        self._changed_queues: set[str] = set()
        self._renewing_since = math.inf

    def lease(self, queue: str, unknown: dict[str, bool]) -> tuple[Lease | None, Prospect]:
        """Takes the task whose turn it is. Raises `Unreachable`."""
        part = key_part(queue)
        with self._lock:
            found, prospect = self._take(("lease", part, self.worker, unknown), ("outlook", part))
            self._changed_queues.discard(queue)
            if not found:
                return None, Prospect.read(prospect)
            lease = self._hold(*found[:3])
        lease.is_exit, lease.redelivered = False, bool(found[3])
        lease.serial, lease.shared_serial, lease.length, lease.room = found[4:8]
        lease.weight, lease.more = float(found[8]), bool(found[9])
        lease.next_costs = json.loads(found[10])["costs"] if found[10:] else []
        return lease, Prospect.read(prospect)

    def lease_exits(self, queue: str, most: int) -> list[Lease]:
        exits = []
        with self._lock:
            for *found, reason in self._take(("lease_exits", key_part(queue), self.worker, most))[
                0
            ]:
                exits.append(self._hold(*found))
                exits[-1].reason = reason.decode()
        return exits

    def say_later(self, op: Op, changed_queue: str | None = None) -> None:
        with self._lock:
            self._unsaid.append(op)
            if changed_queue is not None:
                self._changed_queues.add(changed_queue)

    def end(self, lease: Lease, op: Op | None) -> None:
        with self._lock:
            if lease.is_held:
                del self.held[lease.entry]
                if op:
                    self.say_later(op, lease.line.queue if op[0] == "give_back" else None)

    def flush(self) -> dict[str, Prospect]:
        """Returns the prospects of the queues that have changed. In an outage it keeps the ops."""
        with self._lock, suppress(Unreachable):
            if self._unsaid:
                queues = list(self._changed_queues)
                replies = self._run(*(("outlook", key_part(queue)) for queue in queues))
                self._changed_queues.clear()
                return dict(zip(queues, map(Prospect.read, replies), strict=True))
        return {}

    def renew(self, about: dict[str, Any], starts: dict[str, int]) -> None:
        """Tells Redis that this worker lives, and makes our books agree with its own."""
        self.flush()
        began, before = time.monotonic(), list(self.held.values())
        if began > self.safe_until - SAFE_S + _SETTLED_S:
            self._renewing_since = began
        may_dismiss = began > self._renewing_since + _SETTLED_S
        beat = ("beat", self.worker, to_json(about), may_dismiss, starts)
        in_redis = {entry.decode() for entry in self.backlog.run(beat)[0]}
        with self._lock:
            for lease in before:
                if lease.entry not in in_redis:  # it lapsed, so another worker may have it
                    self.end(lease, None)
            for entry in in_redis - self.held.keys():  # the reply that brought it was lost
                self._unsaid.append(("give_back", entry, self.worker, False))
        self.safe_until = began + SAFE_S

    def close(self) -> None:
        """Gives back whatever is left."""
        with self._lock, suppress(Unreachable):
            self.held.clear()
            self._run(("dismiss", self.worker))

    def _hold(self, entry: bytes, description: bytes, message: bytes) -> Lease:
        lease = Lease(self, entry, description, message)
        self.held[lease.entry] = lease
        return lease

    def _take(self, *ops: Op) -> list[Any]:
        if time.monotonic() > self.safe_until - 2:  # if we died now, nobody would know to look
            raise Unreachable(f"Redis at {self.backlog.server.address} does not know this worker")
        return self._run(*ops)

    def _run(self, *ops: Op) -> list[Any]:
        while len(self._unsaid) > 200:
            self.backlog.run(*self._unsaid[:200])
            del self._unsaid[:200]
        replies = self.backlog.run(*self._unsaid, *ops)[len(self._unsaid) :]
        self._unsaid.clear()
        return replies
