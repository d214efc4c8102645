"""Puts a job in its line."""

from __future__ import annotations

import math
import time

from ..._limiter.budget import Recent
from ..._limiter.turn import new_ticket
from ..._store.backlog import Backlog, Description, Parked, Parking
from ..._store.lines import Line, digest
from ..._store.markers import Markers
from ..._store.plans import to_json
from ..._store.store import Store
from ..._values.tenants import key_part
from ..envelope import Envelope, priority_rank
from ..job import Job
from ..moves import Marker, name_of
from .forecast import Report

_KEPT_IN_LINE = ("since", "sent_back", "items_done", "progress", "route")


def new_entry(line: Line, arrived_us: int, serial: str) -> str:
    """Entries with the same score sort by name, so the exact arrival comes before the serial."""
    return f"{line.name}.{arrived_us:013x}{serial}"


def describe(job: Job) -> Description:
    line, header = job.line, job.header
    description: Description = {
        "queue": line.queue_part,
        "tenant": line.tenant_part,
        "id": key_part(job.task_id),
        "name": key_part(job.rules.name if job.rules else job.task.name),
        "line": line.id,
        "costs": [claim.cost for claim in job.claims],
        "header": {name: value for name in _KEPT_IN_LINE if (value := getattr(header, name))},
        "arrived": header.arrived,
    }
    if (left_s := job.seconds_to_expiry()) < 1e9:
        description["expires"] = math.ceil(job.now_us() / 1e3 + left_s * 1e3)
    if (left_s := job.seconds_to_max_wait()) < 1e9:
        description["gives_up"] = math.ceil(job.now_us() / 1e3 + left_s * 1e3) + 10
    coalesces = job.rules and job.rules.coalesces and not job.is_chunk
    if job.rules and coalesces and (key := job.rules.coalescing_key(*job.arguments, job.fields)):
        description["key"] = digest(to_json([line.id, job.task.name, key]), 32)
        description["kept"] = job.has_begun or job.has_dependents
        description["retried"] = job.has_begun or bool(job.fields.get("retries"))
    return description


class Lines:
    """The lines of one app, as those who park tasks see them."""

    def __init__(self, store: Store, *, highest_priority_first: bool) -> None:
        self._store, self._highest_first = store, highest_priority_first
        self._known: Recent[tuple[Backlog, Markers, str]] = Recent()

    def backlog_of(self, job: Job) -> Backlog:
        return self._about(job)[0]

    def parking(self, job: Job) -> Parking:
        """What any call of `park` says about a job."""
        job.begin_wait()
        job.entry = job.entry or new_entry(job.line, job.header.arrived, new_ticket())
        parking: Parking = {
            "entry": job.entry,
            "description": to_json(describe(job)),
            "line": self._about(job)[2],
            "rank": priority_rank(job.message.properties, highest_first=self._highest_first),
        }
        if job.rules and job.rules.max_backlog and not (job.lease or job.has_begun):
            parking["most"] = job.rules.max_backlog
        if job.header.lifts:
            parking["lifts"] = job.header.lifts
        return parking

    def park(
        self, job: Job, report: Report | None, *, only_behind_others: bool
    ) -> tuple[Parked, Marker]:
        """Parks a job that a worker has. Calling it again for the same job parks nothing more."""
        backlog, markers, _ = self._about(job)
        parking = self.parking(job)
        parking["marker"] = markers.parking_key(name_of(job) if job.delivery else job.entry)
        if job.delivery and job.delivery.is_surely_original:
            parking["is_original"] = True
        if only_behind_others:
            parking["only_behind_others"] = True
        if report:
            parking["weight"] = report.weight
            if not report.own.room:
                parking["wait_ms"] = (report.own.due_at - time.monotonic()) * 1e3
        if job.lease:  # its tenant may have changed region since
            backlog, parking["lease"] = job.lease.backlog, job.lease.finish_op()[1:]
            parking["marker"] = f"{backlog.root}:claim:{job.entry}"
        parked = backlog.park(parking, Envelope.of(job.message).to_bytes())
        return parked, (backlog.server, parking["marker"])

    def _about(self, job: Job) -> tuple[Backlog, Markers, str]:
        line = job.line
        if (known := self._known.get(line.id)) is None:
            markers = Markers(self._store, line)
            shared = [claim.budget.name for claim in job.claims if claim.budget.shared]
            known = Backlog(self._store, markers.server), markers, line.about(shared)
            self._known.put(line.id, known)
        return known
