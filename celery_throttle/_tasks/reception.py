"""Where we meet Celery's consumer: its strategies, its pool and its event loop."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from celery.concurrency import prefork
from celery.utils.imports import symbol_by_name

from .._store.process import logger
from . import doorbell, gate, internals
from .decorator import rules_of
from .desk import Desk
from .doorbell import Doorbell
from .escort import Escort
from .releaser import Releaser
from .ticket import HEADER
from .waiter import Waiter, nothing

_next_token = itertools.count(doorbell.FIRST_TOKEN).__next__
_escorts: dict[int, Escort] = {}


class Reception:
    """One per worker. Made before the pool forks, so that the pool inherits the doorbell."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._consumer: Any = None
        self._session: object | None = None  # one per connection to the broker
        self._doorbell = Doorbell(self._answer_door)
        self._inbox: deque[Callable[[], None]] = deque()
        self._rescued: dict[Waiter, None] = {}  # held although the broker no longer has them
        self._will_ring = True
        self.releaser = Releaser(worker.app)
        self._desk = Desk(worker.app, self.hold, self.releaser)

    def install(self, task: Any) -> None:
        """Wraps the task's strategy, which handles its messages in the consumer. Unthrottled
        tasks get it too: theirs may have waited under an earlier deploy."""
        original = symbol_by_name(task.__dict__.setdefault("_throttle_strategy", task.Strategy))

        def strategy(task: Any, app: Any, consumer: Any, **options: Any) -> Any:
            rules = rules_of(task)
            if rules:
                consumer = internals.intercept_pool(consumer, partial(self._to_pool, consumer.pool))
            handle = original(task, app, consumer, **options)

            def receive(message: Any, body: Any, ack: Any, *rest: Any, **named: Any) -> None:
                if rules is None and HEADER not in message.headers:
                    handle(message, body, ack, *rest, **named)
                    return

                def resume() -> None:
                    # Once acknowledged, a message cannot be acknowledged or rejected again.
                    others = (nothing, nothing, *rest[1:]) if waiter.acked else (ack, *rest)
                    message.throttle_waiter = waiter
                    handle(message, body, *others, **named)

                message.payload  # noqa: B018  (so that Celery gets a decoding error)
                waiter = Waiter(task, rules, message, partial(self._ack, message, ack), resume)
                waiter.session = self._session
                self._desk.advance(waiter)

            return receive

        task.Strategy = strategy

    def start(self, consumer: Any) -> None:
        self._consumer, self._session = consumer, object()
        if consumer.hub:
            consumer.hub.add_reader(self._doorbell.read_fd, self._on_readable)
        is_forking = getattr(self._worker, "pool_start_method", "fork") == "fork"
        self._will_ring = not isinstance(consumer.pool, prefork.TaskPool) or bool(
            is_forking and consumer.hub
        )
        self._desk.connected(consumer)
        self.releaser.start()
        for waiter in list(self._rescued):
            self.hold(waiter, 0)

    def stop(self) -> None:
        """What we hold unacknowledged goes back to the broker with the connection."""
        self._session = None
        self.releaser.forget_acks()

    def shutdown(self) -> None:
        self.releaser.stop()
        self._run_inbox()
        for waiter in list(self._rescued):
            if not self._desk.hand_over_now(waiter):
                logger.critical(
                    "Task %s[%s] is lost: it was sent back, but Redis and the broker are both out",
                    waiter.task.name,
                    waiter.task_id,
                )
        self._rescued.clear()

    def hold(self, waiter: Waiter, delay_s: float) -> None:
        """Keeps the message, as Celery does for a countdown, then advances it."""
        consumer, session = self._consumer, self._session
        if waiter.acked:
            self._rescued[waiter] = None
        if session is None:
            return
        qos = None if waiter.acked else consumer.qos

        def due() -> None:
            if session is self._session:
                self._rescued.pop(waiter, None)
                if qos:
                    qos.decrement_eventually()
                self._wake()
                self._desk.advance(waiter)

        def cut_short() -> None:
            countdown.cancel()
            consumer.timer.call_after(0, due)
            self._wake()

        if qos:
            qos.increment_eventually()
        countdown = consumer.timer.call_after(max(delay_s, 0), due)
        waiter.cut_short = cut_short

    def _to_pool(self, pool: Any, trace: Any, args: tuple[Any, ...] = (), **options: Any) -> Any:
        request = internals.request_of(options)
        waiter = vars(request.message).pop("throttle_waiter", None) if request else None
        if waiter is None:  # a custom strategy that we cannot follow: the wrapper waits in place
            return pool.apply_async(trace, args=args, **options)
        token = _next_token()
        escort = _escorts[token] = Escort(
            waiter,
            options,
            will_ring=self._will_ring,
            catch_up=self._doorbell.drain if self._consumer.hub else nothing,
            finished=partial(self._finished, token, waiter),
        )
        visit = tuple(self._desk.visit(waiter, token))
        return pool.apply_async(gate.run, args=(trace, visit, *args), **escort.pool_options())

    def _finished(
        self, token: int, waiter: Waiter, deferral: gate.Deferral | None, is_ours: bool
    ) -> None:
        _escorts.pop(token, None)
        if not is_ours:
            waiter.forget()
            if not waiter.line_id:
                return

        def take_back() -> None:
            if not is_ours:
                self._desk.finished(waiter)
            elif waiter.acked or (self._session and waiter.session is self._session):
                self._desk.deferred(waiter, deferral)

        # Thread pools call from their own threads, but the desk belongs to the consumer's.
        self._inbox.append(take_back)
        if self._consumer.hub:
            self._wake()
        else:
            self._consumer.timer.call_after(0, self._run_inbox)

    def _ack(self, message: Any, ack_soon: Callable[..., None]) -> bool:
        """Whether the acknowledgement has been sent."""
        errors = self._consumer.connection_errors
        if self._consumer.hub or self._consumer.pool.is_green:
            message.ack_log_error(logger, errors)
        else:
            ack_soon(logger, errors)
        return bool(message.acknowledged)

    def _answer_door(self, token: int) -> None:
        if token == doorbell.SLOT_FREED:
            self.releaser.nudge()
        elif escort := _escorts.get(token):
            escort.admitted()

    def _on_readable(self) -> None:
        self._doorbell.drain()
        self._run_inbox()

    def _run_inbox(self) -> None:
        while self._inbox:
            self._inbox.popleft()()

    def _wake(self) -> None:
        """After its timers the loop may sleep for a second, with more of them due."""
        if self._consumer.hub:
            self._doorbell.write(doorbell.WAKE)
