"""Builds our parts for one worker, joins them to Celery's consumer, and starts and stops them."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

from ..._limiter.turn import new_ticket
from ..._store.backlog import backlogs
from ..._store.directory import Directory
from ..._store.process import logger
from .. import config, internals
from ..broker import Broker
from ..broker_backlog.countdowns import Countdowns
from ..broker_backlog.due_queues import DueQueues
from ..decorator import rules_of
from ..moves import Moves
from ..pool.pipe import Pipe
from ..redis_backlog.leases import Leases, Prospect
from ..redis_backlog.parking import Lines
from ..redis_backlog.upkeep import Upkeep
from ..rules import matching_pattern
from .dispatcher import Dispatcher
from .intake import Intake
from .lifecycle import Lifecycle
from .loop import Loop
from .pool_calls import PoolCalls


class ThrottleWorker:
    """Made with the consumer, before the pool starts. The consumer may connect many times."""

    def __init__(self, consumer: Any) -> None:
        self._consumer, self._app = consumer, consumer.app
        runtime = config.runtime_of(consumer.app)
        store, name = runtime.store, new_ticket()
        self._pipe = Pipe(consumer.app, lambda *notice: self._calls.notice(*notice))
        self._loop = loop = Loop(consumer, self._pipe)
        self._broker = broker = Broker(consumer.app)
        self._regions = [Leases(backlog, name) for backlog in backlogs(store)] if store else []

        moves, is_amqp = Moves(store, broker), broker.is_amqp
        lines = Lines(store, highest_priority_first=is_amqp) if store else None
        self._countdowns = Countdowns(consumer, loop, broker, moves)
        self._lifecycle = lifecycle = Lifecycle(
            consumer, loop, broker, moves, lines, self._countdowns
        )
        self._intake = Intake(consumer, lifecycle, loop, broker)
        self._dispatcher = lifecycle.dispatcher = Dispatcher(
            consumer,
            runtime.settings,
            loop,
            lifecycle,
            self._intake,
            self._regions,
            is_amqp=is_amqp,
        )
        self._calls = PoolCalls(consumer, loop, self._pipe, lifecycle, self._dispatcher)
        self._upkeep = Upkeep(consumer.app, self._regions, moves, self, is_amqp=is_amqp)

        internals.intercept(
            consumer, self._intake.wrapper_for, self._dispatcher.on_request, self._calls.apply_async
        )
        self._restore_unacknowledged = internals.restore_after_reconnecting(consumer)
        internals.revoke_listeners.append(self._upkeep.revoke_later)
        self._queues: list[str] = []
        self._last_queues: list[str] = []

    def start(self) -> None:
        """The consumer has connected to the broker."""
        consumer = self._consumer
        has_throttled_tasks = any(map(rules_of, list(self._app.tasks.values())))
        parks = config.runtime_of(self._app).settings.backlog == "redis"
        self._broker.close()  # it may have come back without the queues that we declared
        self._restore_unacknowledged()
        has_processes = internals.is_prefork(consumer.pool)
        if has_processes and internals.spawns_processes():
            self._calls.gate_can_notify = self._pipe.open_to_spawned_processes()
        with self._loop.lock:
            self._loop.start(has_processes=has_processes and self._calls.gate_can_notify)
            self._dispatcher.start(has_throttled_tasks=has_throttled_tasks)
            if self._dispatcher.is_fair:
                internals.keep_reading(consumer, self._dispatcher.wants_to_read)
            if has_throttled_tasks:
                internals.read_again_soon(consumer)
                internals.read_without_pauses(consumer)
                if parks:
                    internals.note_read_times(consumer)
            self._lifecycle.connected()
            self._due_queues = DueQueues(consumer, self._broker, is_needed=has_throttled_tasks)
            self._countdowns.can_delay = self._due_queues.is_consumed
        internals.when_queues_change(consumer, self._follow_queues)
        self._warn_of_unused_rules()
        if has_throttled_tasks and (risk := self._broker.risk(parks=parks)):
            logger.warning("Throttle: %s", risk)

    def stop(self) -> None:
        """The consumer has lost its connection, or has begun to shut down."""
        with self._loop.lock:
            if self._loop.is_running:
                self._queues, self._last_queues = [], self._queues
                self._lifecycle.disconnected()
                self._loop.stop()
                self._dispatcher.stop()

    def shut_down(self) -> None:
        """The pool has stopped too."""
        if self._lifecycle.is_shut_down:
            return
        self.stop()
        self._lifecycle.is_shut_down = True
        self._loop.close()
        with self._loop.lock:
            self._calls.shut_down()
            self._lifecycle.shut_down()
        self._upkeep.stop()
        for leases in self._regions:
            leases.close()
        self._leave_placeholders(self._last_queues)
        with suppress(ValueError):
            internals.revoke_listeners.remove(self._upkeep.revoke_later)
        self._pipe.close()
        self._broker.close()

    # What `Upkeep` asks, from its own thread

    def queues(self) -> list[str]:
        return self._queues

    def processes(self) -> int:
        return self._dispatcher.pace.processes

    def take_starts(self) -> dict[str, int]:
        starts, self._calls.starts = self._calls.starts, Counter()
        return dict(starts)

    def polled(self, leases: Leases, prospects: dict[str, Prospect], asked_at: float) -> None:
        if self._loop.is_running:
            self._loop.call_soon(partial(self._on_poll, leases, prospects, asked_at))

    def _on_poll(self, leases: Leases, prospects: dict[str, Prospect], asked_at: float) -> None:
        self._calls.take_back_abandoned()
        self._dispatcher.polled(leases, prospects, asked_at)

    def _follow_queues(self) -> None:
        """The consumer has begun to consume a queue, or has stopped."""
        if not self._loop.is_running:
            return
        before, self._queues = self._queues, internals.lasting_queues(self._consumer)
        if left := [queue for queue in before if queue not in self._queues]:
            self._leave_placeholders(left)
        self._intake.forget_routes()
        if self._broker.is_amqp:
            self._due_queues.follow(self._queues)
        self._upkeep.start()

    def _leave_placeholders(self, queues: list[str]) -> None:
        """This may have been their last worker, and an autoscaler reads only the broker."""
        try:
            regions = (Directory(leases.backlog) for leases in self._regions)
            parked = {queue for region in regions for queue in region.parked_by_queue()}
            for queue in queues:
                may_be_delayed = self._due_queues.is_consumed(queue)
                if queue in parked or (may_be_delayed and self._broker.has_delayed_tasks(queue)):
                    self._broker.publish_placeholder(queue)
        except Exception as error:
            logger.warning("Throttle: a queue may look empty while its tasks wait: %r", error)

    def _warn_of_unused_rules(self) -> None:
        patterns = config.runtime_of(self._app).settings.rules
        used = {matching_pattern(patterns, name) for name in self._app.tasks}
        for pattern in patterns.keys() - used:
            logger.warning("throttle_rules[%r] applies to none of this worker's tasks", pattern)
