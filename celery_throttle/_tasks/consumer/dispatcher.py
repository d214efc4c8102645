"""Decides what each free process runs next: a task reserved from the broker, or a parked one."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ..._store.backlog import Backlog, Parked
from ..._store.node import Unreachable
from ..._store.process import log_rarely
from ..._values.settings import Settings
from ..._values.tenants import from_key_part
from .. import internals
from ..envelope import priority_rank
from ..job import Job, State
from ..redis_backlog.forecast import Report
from ..redis_backlog.leases import NO_PROSPECT, Lease, Leases, Prospect
from .intake import Intake
from .lifecycle import Lifecycle
from .loop import Loop
from .pace import Pace
from .sources import Run, Source, Sources

_LOOK_AT_POOL_S, _PARK_AGAIN_S = 0.1, 0.5
_EXITS_AT_ONCE = 25
_UNKNOWN_FOR_S = 60.0


class Reserved(NamedTuple):
    request: Any
    job: Job | None  # None if the task is not throttled
    since: float


class Dispatcher:
    """It stands between Celery's consumer and its pool. Its methods run in the `Loop`."""

    def __init__(
        self,
        consumer: Any,
        settings: Settings,
        loop: Loop,
        lifecycle: Lifecycle,
        intake: Intake,
        regions: list[Leases],
        *,
        is_amqp: bool,
    ) -> None:
        self._consumer, self._loop, self._regions = consumer, loop, regions
        self._lifecycle, self._intake, self._is_amqp = lifecycle, intake, is_amqp
        self._to_pool: Callable[[Any], None] = consumer.on_task_request
        self._may_be_fair = settings.backlog == "redis" and settings.fair
        self.is_fair = False  # a full pool opens a line
        self.pace, self.sources = Pace(consumer), Sources()
        self._reserved: deque[Reserved] = deque()
        self._on_the_way: dict[Lease, Run] = {}  # leased, and Celery has yet to pass them on
        self._unknown: dict[str, float] = {}  # names of tasks that we cannot run, and until when
        self._is_dispatching = False
        self._timer: Any = None
        self._timer_at = math.inf

    def start(self, *, has_throttled_tasks: bool) -> None:
        self.is_fair = self._may_be_fair and has_throttled_tasks
        self._timer_at = math.inf

    def stop(self) -> None:
        """What has not reached the pool goes back: leases at once, the rest with the connection."""
        for request, job, _ in self._reserved:
            if job and not job.delivery:
                internals.forget_request(request)
                self._lifecycle.returned(job, None)
        self._reserved.clear()
        for lease, run in self._on_the_way.items():
            self.sources.end(run, has_run=False)
            lease.give_back()
        self._on_the_way.clear()
        for leases in self._regions:
            leases.flush()

    # What the others tell it

    def on_request(self, request: Any) -> None:
        """Takes the place of the function with which Celery passes a request to its pool."""
        job = getattr(request.message, "throttle_job", None)
        with self._loop.lock:
            if job and job.lease and job.state is State.LEASED:
                self._pass_on_leased(request, job.lease)
            elif self.is_fair or self._reserved or self.sources.next_due_at < math.inf:
                self._reserved.append(Reserved(request, job, time.monotonic()))
            else:
                self._to_pool(request)
                return
            self.dispatch()

    def process_freed(self, run: Run | None, runtime_s: float | None, *, has_run: bool) -> None:
        if run:
            self.sources.end(run, has_run=has_run)
        if has_run:
            self.pace.task_ended(runtime_s)
        self.dispatch()

    def polled(self, leases: Leases, prospects: dict[str, Prospect], asked_at: float) -> None:
        self.sources.charge_running()
        self._hear(leases, prospects, asked_at)
        for queue, prospect in prospects.items():
            if prospect.has_exits:
                self._take_exits(leases, queue)
        if self.sources.is_contested:
            self._hear(leases, leases.flush(), time.monotonic())

    def line_woken(self) -> None:
        now = time.monotonic()
        for (leases, queue), source in self.sources.parked.items():
            self.sources.hear(leases, queue, source.prospect._replace(due_at=now), now)
        self.dispatch()

    def note_parked(
        self, job: Job, backlog: Backlog, parked: Parked, report: Report | None
    ) -> None:
        leases = next(each for each in self._regions if each.backlog.server is backlog.server)
        now, source = time.monotonic(), self.sources.parked.get((leases, job.queue))
        known = source.prospect if source else NO_PROSPECT
        due_at = now if parked.room or not report else report.own.due_at - 0.02
        if (parked.room or parked.length == 1) and due_at < known.due_at:
            self.sources.hear(leases, job.queue, known._replace(due_at=due_at), now)
            self._loop.call_soon(self.dispatch)

    def flush(self, lease: Lease) -> None:
        """Sends what has been said about a lease. From any thread."""
        asked_at = time.monotonic()
        if prospects := lease.leases.flush():
            self._loop.call(partial(self._hear, lease.leases, prospects, asked_at))

    def has_no_process_for(self, job: Job) -> bool:
        """Whether a job that has just come should be parked rather than wait for a process."""
        if not (self.is_fair and self.pace.may_be_crowded(job.task) and self._may_be_parked(job)):
            return False
        is_contested = self.sources.next_due_at <= time.monotonic()
        return self.pace.is_crowded(job.task, self._free_processes(), is_contested=is_contested)

    def wants_to_read(self) -> bool:
        """Whether the consumer should read the broker although it has no free process."""
        return not self._reserved

    # The choice

    def dispatch(self) -> None:
        if self._is_dispatching or not self._loop.is_running:
            return
        self._is_dispatching = True
        try:
            while (free := self._free_processes()) > 0 and self._start_one():
                if self.pace.runs_in_consumer:  # let it read the broker in between
                    break
            if (look_at := self._look_at_reserved_at()) <= time.monotonic():
                self.park_reserved()
                free, look_at = self._free_processes(), self._look_at_reserved_at()
        finally:
            self._is_dispatching = False
        if free > 0:
            due_at = max(self.sources.next_due_at, self.pace.reads_until())
            look_at = 0 if self._reserved else due_at
        if look_at < self._timer_at:
            self._set_timer(look_at)

    def _free_processes(self) -> int:
        free = self.pace.processes - internals.requests_in_hand() + len(self._reserved)
        if self._on_the_way:  # those that Celery's own `rate_limit` holds back need none yet
            free -= len(self._on_the_way) - len(self._rate_limited_names())
        return free

    def _start_one(self) -> bool:
        now, reserved, sources = time.monotonic(), self._reserved, self.sources
        if now < sources.next_due_at or now < self.pace.reads_until():
            if reserved:
                self._submit(reserved.popleft().request, None)
                return True
            self.pace.found_nothing_to_do()
            return False
        rank = None
        if reserved and not self.pace.lets_lines_go_first(now - reserved[0].since):
            properties = reserved[0].request.message.properties
            rank = priority_rank(properties, highest_first=self._is_amqp)
        source = sources.choose(sources.due(now), rank, self.pace.processes)
        if source.leases:
            self._pull(source, source.leases)
        else:
            self._submit(reserved.popleft().request, sources.begin(source, None))
        return True

    def _pull(self, source: Source, leases: Leases) -> None:
        lease, prospect = None, NO_PROSPECT
        if internals.consumes(self._consumer, source.queue):
            with suppress(Unreachable):  # the next poll tells when it is back
                lease, prospect = leases.lease(source.queue, self._names_to_pass_over())
        now = time.monotonic()
        if lease is None:
            prospect = prospect._replace(due_at=self.pace.asks_again_at(prospect.due_at, now))
        self.sources.hear(leases, source.queue, prospect, now)
        if lease is None:
            return
        name = lease.description["name"]
        if not name.startswith("#") and from_key_part(name) not in self._consumer.strategies:
            self._unknown[name] = now + _UNKNOWN_FOR_S
            message = "Task %s is parked, and stays so until a worker that knows it comes for it"
            log_rarely(logging.WARNING, "unknown task", message, name)
            lease.give_back()
            return
        self._on_the_way[lease] = self.sources.begin(source, lease)
        self._deliver(lease)

    def _deliver(self, lease: Lease) -> bool:
        try:
            self._consumer.task_consumer.on_message(self._intake.message_of(lease))
        except Exception as error:  # a result backend that is out, say
            log_rarely(logging.ERROR, "deliver", "Could not start a parked task: %r", error)
            lease.give_back()
            self.sources.hear(lease.leases, lease.line.queue, NO_PROSPECT, time.monotonic())
            return False
        finally:
            self._drop_ended_leases()
        return True

    def _pass_on_leased(self, request: Any, lease: Lease) -> None:
        run = self._on_the_way.pop(lease, None)
        if lease.is_held:
            self._submit(request, run)
            return
        internals.forget_request(request)  # it has been given back, or has lapsed
        if run:
            self.sources.end(run, has_run=False)

    def _submit(self, request: Any, run: Run | None) -> None:
        request.throttle_run = run
        self._to_pool(request)
        if run and request.acknowledged and "throttle_run" in vars(request):  # it was revoked
            self.sources.end(run, has_run=False)

    def _drop_ended_leases(self) -> None:
        for lease in [lease for lease in self._on_the_way if not lease.is_held]:
            self.sources.end(self._on_the_way.pop(lease), has_run=False)

    def _rate_limited_names(self) -> list[str]:
        names = (lease.description["name"] for lease in self._on_the_way)
        return [name for name in names if self._consumer.task_buckets.get(from_key_part(name))]

    def _names_to_pass_over(self) -> dict[str, bool]:
        now = time.monotonic()
        unknown = [name for name, until in self._unknown.items() if until > now]
        return dict.fromkeys([*unknown, *self._rate_limited_names()], True)

    def _may_be_parked(self, job: Job) -> bool:
        """Under Celery's own `rate_limit` it would have to pass that a second time."""
        is_skippable = job.rules is not None and job.rules.max_backlog == 0
        return not (is_skippable or self._consumer.task_buckets.get(job.task.name))

    def park_reserved(self) -> None:
        """Parks the reserved tasks that have found no process, so that we go on reading."""
        waiting, self._reserved = self._reserved, deque()
        for reserved in waiting:
            job = reserved.job
            is_movable = job and not job.lease and self._may_be_parked(job)
            if job and is_movable and self._lifecycle.found_no_process(job):
                internals.forget_request(reserved.request)
                self.pace.found_no_process()
            else:  # if Redis is out, it is asked again
                again_at = time.monotonic() + _PARK_AGAIN_S if is_movable else math.inf
                self._reserved.append(reserved._replace(since=again_at))

    def _look_at_reserved_at(self) -> float:
        """When the first reserved task that may be parked has waited too long."""
        now, earliest = time.monotonic(), math.inf
        if self._reserved and not self.is_fair:
            # We hear nothing of the end of a task that went straight to the pool.
            return now + _LOOK_AT_POOL_S
        for _, job, since in self._reserved:
            if job and since < earliest and (earliest := since) <= now:
                break
        return earliest + self.pace.patience_s

    def _take_exits(self, leases: Leases, queue: str) -> None:
        overdue = sum(1 for _, job, _ in self._reserved if job and job.lease)
        if not self._loop.is_running or not internals.consumes(self._consumer, queue):
            return
        try:
            exits = leases.lease_exits(queue, _EXITS_AT_ONCE if overdue < 100 else 1)
        except Unreachable:
            return
        dealt_with = 0
        for lease in exits:
            if lease.reason:
                dealt_with += self._lifecycle.revoked_in_line(lease, self._intake.message_of(lease))
            else:
                dealt_with += self._deliver(lease)
        leases.flush()
        if dealt_with == _EXITS_AT_ONCE:  # one that failed is due again, and waits for the poll
            self._loop.call_soon(partial(self._take_exits, leases, queue))

    def _hear(self, leases: Leases, prospects: dict[str, Prospect], asked_at: float) -> None:
        for queue, prospect in prospects.items():
            self.sources.hear(leases, queue, prospect, asked_at)
        self._drop_ended_leases()
        self.dispatch()

    def _set_timer(self, at: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_at = at
        self._timer = self._loop.call_later(min(at - time.monotonic(), 60), self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.dispatch()
