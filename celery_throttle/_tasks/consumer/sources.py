"""Shares one worker's processes between its sources of tasks.

A source is the parked tasks of one queue in one region, or the tasks that the worker has reserved
from the broker. Redis shares a queue between its tenants. Here each source counts for as many
tenants as it has ready, and the broker for one.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from ..redis_backlog.leases import GUESS_S, NO_PROSPECT, Lease, Leases, Prospect

# In seconds of the whole pool: the most that a source saves up while idle, and the most it owes.
_MOST_CREDIT_S, _MOST_DEBT_S = 0.1, 2.0


@dataclass(slots=True, eq=False)
class Source:
    leases: Leases | None = None  # None for the broker
    queue: str = ""
    prospect: Prospect = NO_PROSPECT
    heard_at: float = 0.0
    used_s: float = 0.0  # pool time for each of its tenants


@dataclass(slots=True, eq=False)
class Run:
    """One task's time in a process."""

    source: Source
    lease: Lease | None
    tenants: float  # among whom the source divides it
    began_at: float
    charged_s: float = GUESS_S


class Sources:
    def __init__(self) -> None:
        self.broker = Source()
        self.parked: dict[tuple[Leases, str], Source] = {}
        self.next_due_at = math.inf
        self._runs: set[Run] = set()
        self._present_s = 0.0

    @property
    def is_contested(self) -> bool:
        """Whether tenants' pool time matters now: some parked tasks are ready."""
        return any(source.prospect.tenants for source in self.parked.values())

    def hear(self, leases: Leases, queue: str, prospect: Prospect, asked_at: float) -> None:
        source = self.parked.get((leases, queue))
        source = source or self.parked.setdefault((leases, queue), Source(leases, queue))
        if asked_at >= source.heard_at:
            source.prospect, source.heard_at = prospect, asked_at
            self.next_due_at = min(each.prospect.due_at for each in self.parked.values())

    def due(self, now: float) -> list[Source]:
        return [source for source in self.parked.values() if source.prospect.due_at <= now]

    def choose(self, due: list[Source], broker_rank: int | None, processes: int) -> Source:
        """The highest priority, and then the least pool time. A low priority does not hold the
        broker back, since its tasks stand in front of others that we have yet to read."""
        # The rank of a source whose countdown has only just ended is not known yet.
        best_rank = min((s.prospect.rank for s in due if s.prospect.tenants), default=-1)
        if broker_rank is not None and broker_rank < best_rank:
            return self.broker
        rivals = [self.broker] if broker_rank is not None else []
        rivals += [s for s in due if s.prospect.rank == best_rank or not s.prospect.tenants]
        least_s = self._present_s - _MOST_CREDIT_S * processes
        most_s = self._present_s + _MOST_DEBT_S * processes
        for source in rivals:
            source.used_s = min(max(source.used_s, least_s), most_s)
        chosen = min(rivals, key=lambda source: source.used_s)
        self._present_s = max(self._present_s, chosen.used_s)
        return chosen

    def begin(self, source: Source, lease: Lease | None) -> Run:
        tenants = max(1, source.prospect.tenants) * (lease.weight if lease else 1)
        run = Run(source, lease, tenants, time.monotonic())
        source.used_s += GUESS_S / tenants
        self._runs.add(run)
        return run

    def charge_running(self) -> None:
        """A long task is charged as it goes, or its tenant would take every process meanwhile."""
        now = time.monotonic()
        for run in self._runs:
            if now - run.began_at > run.charged_s + GUESS_S:
                self._charge(run, now - run.began_at, has_ended=False)

    def end(self, run: Run, *, has_run: bool) -> None:
        if run in self._runs:
            self._runs.remove(run)
            if not has_run:  # the gate's report refunds the tenant
                run.lease = None
            self._charge(run, time.monotonic() - run.began_at, has_ended=True)

    def _charge(self, run: Run, total_s: float, *, has_ended: bool) -> None:
        more_s, run.charged_s = total_s - run.charged_s, total_s
        run.source.used_s += more_s / run.tenants
        if run.lease:
            run.lease.charge(more_s, total_s if has_ended else 0)
