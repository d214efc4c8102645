"""Every change of a job's state. Each public method is one thing that can happen to a job."""

from __future__ import annotations

import logging
import random
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._limiter import turn
from ..._store.backlog import Outcome
from ..._store.buckets import Answer
from ..._store.node import Unreachable
from ..._store.process import log_rarely, logger
from .. import announce, internals
from ..broker import Broker
from ..broker_backlog.countdowns import Countdowns
from ..envelope import Envelope
from ..job import Job, State
from ..moves import Moves
from ..pool.gate import Refusal
from ..redis_backlog.forecast import UNLIMITED, Report
from ..redis_backlog.leases import Lease
from ..redis_backlog.parking import Lines
from . import refusals
from .loop import Loop
from .open_lines import OpenLines
from .read_ahead import ReadAhead

if TYPE_CHECKING:
    from .dispatcher import Dispatcher

_RETRY_S = 1.0


class Lifecycle:
    """Its methods run in the `Loop`, except those that say otherwise."""

    dispatcher: Dispatcher

    def __init__(
        self,
        consumer: Any,
        loop: Loop,
        broker: Broker,
        moves: Moves,
        lines: Lines | None,
        countdowns: Countdowns,
    ) -> None:
        self._consumer, self._loop, self._broker, self._moves = consumer, loop, broker, moves
        self._lines, self._countdowns, self._open_lines = lines, countdowns, OpenLines()
        self._read_ahead = ReadAhead(consumer, loop, moves)
        self.is_shut_down = False
        self.connection: object | None = None  # a new one each time the broker is connected

    # From the broker or a line

    def received(self, job: Job) -> None:
        """The broker has delivered it, or its countdown has ended."""
        try:
            may_run = self._route(job)
        except Exception as error:
            self._try_again(job, error)
            return
        if may_run:
            self._reserve(job)

    def leased(self, job: Job) -> None:
        assert job.lease is not None
        if job.rules is None:  # a deploy has removed its limit
            job.lease.report(UNLIMITED, refused=False)
        elif not job.lease.is_exit:
            is_open = self.dispatcher.pace.keeps_line_open(job.lease.length, job.lease.room)
            self._open_lines.note(job, is_open=is_open)
        job.state = State.RESERVED if job.lease.is_exit else State.LEASED
        job.to_celery(job)

    def revoked_in_line(self, lease: Lease, message: Any) -> bool:
        """Reports a task that left its line unrun, and returns whether it could. That needs no
        process, and the task need not be known here."""
        try:
            announce.dropped(self._consumer.app, message, lease.reason, lease.line, self._events)
        except Exception as error:
            self._complain(error)
            lease.give_back()
            return False
        lease.finish()
        return True

    def found_no_process(self, job: Job) -> bool:
        """A reserved job has waited too long. Returns whether it has left the worker's hands."""
        if not (self.parks(job) and job.claims and job.seconds_to_max_wait() > 0):
            return False
        try:
            return self._park(job)
        except Exception as error:
            self._complain(error)
            return job.state is not State.RESERVED

    # In the pool

    def sent_to_gate(self, job: Job) -> None:
        job.state = State.AT_GATE

    def admitted(self, job: Job, report: Report | None) -> None:
        """From any thread."""
        job.state = State.RUNNING
        if job.lease and report:
            job.lease.report(report, refused=False)

    def acknowledge(self, job: Job) -> None:
        """Celery is done with a task that the broker no longer has. From any thread."""
        lease, job.lease = job.lease, None
        if lease:
            lease.finish()
            self.dispatcher.flush(lease)

    def reject(self, job: Job, requeue: bool) -> None:
        """Does for such a task what the broker would. From any thread."""
        if requeue and job.lease:
            job.lease.give_back(redelivered=True)
            self.dispatcher.flush(job.lease)
        else:
            self._loop.call(partial(self._reject_in_broker, job, requeue))

    def finished(self, job: Job) -> None:
        job.state = State.DONE
        self._countdowns.wake_next(job)

    def returned(self, job: Job, refusal: Refusal | None) -> None:
        """It is back from the pool unfinished. With no refusal, it never began."""
        job.state = State.RECEIVED
        if refusal and refusal.progress:
            refusals.note_progress(job, *refusal.progress)
        elif refusal and refusal.answer is None:
            job.header.sent_back += 1
        if refusal and refusal.claims:
            job.claims = refusals.claims_of(job, refusal)
        answer, report = (refusal.answer, refusal.report) if refusal else (None, None)
        try:
            if refusal and answer is None:
                job.header.order, job.header.firm, job.due_at = 0, False, time.monotonic()
                self._wait(job, None, None)
            elif answer and answer.verdict == "purged":
                self._revoke(job, "revoked")
            elif answer and refusals.is_skipped(job, answer):
                self._skip(job)
            elif job.lease and (not refusal or refusals.is_still_in_line(job, job.lease)):
                self.give_back(job, report)
            elif job.delivery and job.delivery.connection is not self.connection:
                job.state = State.DONE  # the broker delivers it again
            elif answer:
                self._wait(job, answer, report)
            else:
                self._count_down(job, 0)
        except Exception as error:
            self._try_again(job, error)

    def give_back(self, job: Job, report: Report | None = None) -> None:
        """Puts a leased job back at the front of its line."""
        assert job.lease is not None
        if report:
            job.lease.report(report, refused=True)
        job.lease.give_back()
        job.state = State.PARKED
        self.dispatcher.flush(job.lease)

    # The worker

    def connected(self) -> None:
        self.connection = object()
        for job in self._countdowns.take_only_copies():
            self._count_down(job, 0)

    def disconnected(self) -> None:
        """What we hold unacknowledged goes back to the broker with the connection."""
        self.connection = None
        self._countdowns.suspend()
        self._moves.keep_markers()

    def shut_down(self) -> None:
        """Gets rid of the jobs that nobody else has a copy of."""
        for job in self._countdowns.take_only_copies():
            self._hand_over(job)

    # The steps

    def _route(self, job: Job) -> bool:
        """Returns true if the job should go to Celery; otherwise it has dealt with it."""
        header = job.header
        if job.state is State.PARKING:
            self._park(job)
            return False
        job.state = State.RECEIVED
        if header.placeholder or (job.may_have_twin and not self._moves.is_first_copy(job)):
            self._moves.finish(job, None)
            job.state = State.DONE
        elif header.rejected:
            job.message.reject_log_error(logger, self._consumer.connection_errors)
            job.state = State.DONE
        elif header.revoked:
            self._revoke(job, "revoked")
        elif not (job.has_waited or self._may_have_to_wait(job)):
            return True
        elif _is_for_celery(job):
            if header.order:  # nobody waits out its place
                turn.leave(job.claims, header.id, header.shard)
            return True
        elif not self.parks(job):
            return self._follow_countdown(job, self._countdowns.check(job))
        elif not self._park(job, only_behind_others=not self._must_be_parked(job)):
            return self._follow_countdown(job, None)
        return False

    def _may_have_to_wait(self, job: Job) -> bool:
        """Under the limit, with a free process, this is false and the consumer calls no Redis."""
        if job.rules is None or job.rules.max_backlog == 0:
            return False
        if (job.rules.coalesces or self._must_be_parked(job)) and self.parks(job):
            return True
        return self._open_lines.has(job)

    def parks(self, job: Job) -> bool:
        return bool(job.queue and job.rules and job.rules.runtime.settings.backlog == "redis")

    def _must_be_parked(self, job: Job) -> bool:
        return job.has_waited or bool(job.header.lifts) or self.dispatcher.has_no_process_for(job)

    def _wait(self, job: Job, answer: Answer | None, report: Report | None) -> None:
        """The gate has refused it with this answer, or with none its body has sent it back."""
        if (job.lease or self.parks(job)) and self._park(job, answer, report):
            return
        if job.lease and job.has_unsaved_progress:
            job.state = State.PARKING
            self._count_down(job, _RETRY_S)
        elif job.lease:
            self.give_back(job)
        elif self.connection is None:
            self._hand_over(job)
        elif self._follow_countdown(job, answer or self._countdowns.check(job), is_refusal=True):
            self._count_down(job, 0)

    def _park(
        self,
        job: Job,
        answer: Answer | None = None,
        report: Report | None = None,
        *,
        only_behind_others: bool = False,
    ) -> bool:
        """Returns false if the job is where it was: it found no line, or Redis is out."""
        assert self._lines is not None
        if job.header.lifts:  # what was sent before it must be in line first
            self.dispatcher.park_reserved()
        before = replace(job.header)
        try:
            parked, marker = self._lines.park(job, report, only_behind_others=only_behind_others)
        except Unreachable as error:
            if error.was_sent or job.state is State.PARKING:
                job.state = State.PARKING
                self._count_down(job, _RETRY_S)
                return True
            job.header, job.entry = before, ""
            return False
        is_open = self.dispatcher.pace.keeps_line_open(parked.length, parked.room)
        self._open_lines.note(job, is_open=is_open)
        if parked.outcome is Outcome.NO_LINE:
            job.header, job.entry = before, ""
            return False
        if parked.outcome in (Outcome.REPLACED, Outcome.OVERFLOW):
            self._revoke(job, parked.outcome.reason)
            return True

        if job.lease:
            job.lease.leases.end(job.lease, None)  # parking has replaced it
            job.lease = None
        if before.order:  # it had a place of its own
            turn.leave(job.claims, job.header.id, job.header.shard)
        if job.delivery:
            self._read_ahead.parked(job.task.name)
        self._moves.finish(job, marker)
        job.state = State.PARKED if parked.outcome is Outcome.PARKED else State.DONE
        self.dispatcher.note_parked(job, self._lines.backlog_of(job), parked, report)
        if job.state is State.PARKED and answer and answer.wait_s:
            announce.throttled(job, answer, self._events, is_first=not before.since)
        elif job.state is State.PARKED and (job.has_begun or not before.since):
            announce.parked(job, parked, self._events, is_first=not before.since)
        return True

    def _follow_countdown(self, job: Job, answer: Answer | None, is_refusal: bool = False) -> bool:
        """Waits as the script's answer says, if there is one. Returns true if the wait is over."""
        if answer and answer.verdict == "purged":
            self._revoke(job, "revoked")
            return False
        if answer:
            if answer.wait_s and (is_refusal or not job.has_waited):
                announce.throttled(job, answer, self._events, is_first=not job.has_waited)
            if answer.wait_s or not (job.has_waited or answer.ahead):
                self._open_lines.note(job, is_open=bool(answer.wait_s))
            self._countdowns.follow(job, answer)
        step = self._countdowns.next_step(job)
        if step is None:
            return True
        if step.requeue:
            self._countdowns.requeue(job, step.seconds)
            job.state = State.REQUEUED
        else:
            self._count_down(job, step.seconds)
        return False

    def _count_down(self, job: Job, delay_s: float) -> None:
        if job.state is not State.PARKING:
            job.state = State.COUNTDOWN
        self._countdowns.keep(job, delay_s, self.received)

    def _reserve(self, job: Job) -> None:
        job.state = State.RESERVED
        job.to_celery(job)

    def _revoke(self, job: Job, reason: str) -> None:
        announce.dropped(self._consumer.app, job.message, reason, job.line, self._events)
        self._moves.finish(job, None)
        self.acknowledge(job)
        self.finished(job)

    def _skip(self, job: Job) -> None:
        self._revoke(job, Outcome.OVERFLOW.reason)
        if self._lines:
            with suppress(Unreachable):
                self._lines.backlog_of(job).run(("count_drop", "max_backlog", job.line.labels))

    def _reject_in_broker(self, job: Job, requeue: bool) -> None:
        """Only the broker knows a queue's dead-letter exchange, so the task goes back to the
        queue, marked for the next worker to reject. Older workers take that for a revoke."""
        try:
            if requeue or self._broker.is_amqp:
                job.message.delivery_info["redelivered"] = requeue
                job.note_route()
                header = replace(job.header, rejected=not requeue, revoked=not requeue, source="")
                header.line = (job.lease.line if job.lease else job.line).id
                self._broker.publish(Envelope.of(job.message), job.queue, header)
        except Exception as error:
            self._complain(error)
            self._loop.call_later(_RETRY_S, partial(self._reject_in_broker, job, requeue))
            return
        self._moves.finish(job, None)
        self.acknowledge(job)

    def _hand_over(self, job: Job) -> None:
        """The consumer has stopped, so the job cannot wait here."""
        for _ in range(3):
            try:
                if job.state is not State.PARKING:
                    job.begin_wait()
                    self._countdowns.requeue(job, 0)
                    job.state = State.REQUEUED
                    return
            except Exception as error:
                self._complain(error)
                if not (job.must_be_copied and self._moves.is_first_copy(job, may_wait=False)):
                    job.state = State.DONE  # the broker has it
                    return
            if self._lines and job.queue and self._park(job) and job.state is not State.PARKING:
                return
            if not self.is_shut_down:
                return self._count_down(job, 0)  # until it has reconnected
            time.sleep(_RETRY_S)
        if job.is_only_copy:
            message = "Task %s[%s] may be lost: it was sent back, but neither Redis nor the broker"
            logger.critical(message + " took it", job.task.name, job.task_id)

    def _try_again(self, job: Job, error: Exception) -> None:
        """The job stays with us, and its delivery with the broker."""
        if not isinstance(error, Unreachable):
            self._complain(error)
        if job.state in (State.RECEIVED, State.PARKING):
            self._count_down(job, _RETRY_S * random.uniform(0.5, 1.5))

    def _complain(self, error: Exception) -> None:
        message = "Could not move a throttled task; keeping it: %r"
        log_rarely(logging.WARNING, "move", message, error)

    @property
    def _events(self) -> Any:
        return self._consumer.event_dispatcher


def _is_for_celery(job: Job) -> bool:
    """Whether Celery or the gate must have it now, whatever its limit says."""
    return (
        not job.claims  # the gate says why
        or internals.is_revoked(job.task_id)
        or (job.seconds_until("eta") or 0) > 0  # the sender's own countdown comes first
        or job.seconds_to_deadline() <= 0  # Celery expires it, or the gate gives it a last chance
    )
