"""Which lines this worker has lately seen tasks wait in."""

from __future__ import annotations

import time

from ..._limiter.budget import Recent
from ..job import Job

_OPEN_S = 5.0


class OpenLines:
    """A newcomer to an open line joins it on receipt, without a visit to the gate."""

    def __init__(self) -> None:
        self._until: Recent[float] = Recent()  # by task name, and by line

    def has(self, job: Job) -> bool:
        now = time.monotonic()
        # The name comes first, since finding a job's line means finding its tenant.
        return self._until.get(job.task.name, 0) > now and self._until.get(job.line.id, 0) > now

    def note(self, job: Job, *, is_open: bool) -> None:
        line = job.lease.line if job.lease else job.line
        if is_open:
            self._until.put(job.task.name, until := time.monotonic() + _OPEN_S)
            self._until.put(line.id, until)
        else:
            self._until.pop(line.id, None)
