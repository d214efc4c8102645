"""Makes a job of each throttled message, whether the broker delivered it or we leased it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from kombu import Message

from .. import internals
from ..broker import Broker
from ..chunks import CHUNK_TASKS, rules_of_chunk
from ..decorator import rules_of
from ..envelope import DELIVERY_HEADERS, Envelope
from ..header import HEADER, Header
from ..job import Job, restore_route
from ..redis_backlog.leases import Lease
from ..rules import Rules
from .delivery import Delivery
from .lifecycle import Lifecycle
from .loop import Loop

Handler = Callable[..., Any]


class LeasedMessage(Message):  # type: ignore[misc]
    """A parked task, as if the broker had delivered it."""

    def __init__(self, lease: Lease, accept: Any, reject: Callable[[Job, bool], None]) -> None:
        envelope = Envelope.from_bytes(lease.message)
        super().__init__(**envelope.message_arguments(lease.entry, lease.line.queue), accept=accept)
        self.delivery_info["redelivered"] = lease.redelivered
        self.lease, self._reject = lease, reject
        self.header = Header.from_fields(lease.description["header"])
        self.header.arrived = lease.description["arrived"]
        restore_route(self, self.header)

    # Celery calls these two itself only for a message that it cannot read or does not know.

    def ack(self, multiple: bool = False) -> None:
        self.lease.finish()

    def reject(self, requeue: bool = False) -> None:
        job = Job(None, None, self, self.header, self.lease.line.queue, _nothing)
        job.lease = self.lease
        self._reject(job, requeue)


class Intake:
    def __init__(self, consumer: Any, lifecycle: Lifecycle, loop: Loop, broker: Broker) -> None:
        self._consumer, self._lifecycle, self._loop = consumer, lifecycle, loop
        self._broker = broker
        self._queues: dict[object, str] = {}  # by what a message says of its route

    def forget_routes(self) -> None:
        self._queues.clear()

    def message_of(self, lease: Lease) -> LeasedMessage:
        return LeasedMessage(lease, self._consumer.task_consumer.accept, self._lifecycle.reject)

    def wrapper_for(self, task: Any) -> Callable[[Handler], Handler]:
        """What wraps the function with which Celery handles a task's messages. Unthrottled tasks
        need it too: theirs may have waited under an earlier deploy."""
        return partial(self._wrap, task, rules_of(task))

    def _wrap(self, task: Any, own_rules: Rules | None, handle: Handler) -> Handler:
        lifecycle, lock = self._lifecycle, self._loop.lock
        is_chunk = own_rules is None and task.name in CHUNK_TASKS

        def receive(message: Any, body: Any, ack: Any, reject: Any, *rest: Any) -> None:
            is_leased, rules = type(message) is LeasedMessage, own_rules
            if is_chunk:
                payload = message.payload
                kwargs = payload.get("kwargs") if isinstance(payload, dict) else payload[1]
                rules = rules_of_chunk(task, kwargs)
            if rules is None and not is_leased and HEADER not in message.headers:
                handle(message, body, ack, reject, *rest)
                return

            def to_celery(job: Job) -> None:
                message.throttle_job = job
                # A rejection must reach the dead-letter exchange of the task's own queue.
                is_direct = job.delivery and not self._broker.came_from_due_queue(message)
                handle(
                    message,
                    body,
                    ack if job.delivery else lambda *_: lifecycle.acknowledge(job),
                    reject if is_direct else lambda _, __, again: lifecycle.reject(job, again),
                    *rest,
                )

            message.payload  # noqa: B018  (so that Celery gets a decoding error)
            with lock:
                if is_leased:
                    queue = message.lease.line.queue
                    job = Job(task, rules, message, message.header, queue, to_celery)
                    job.lease = message.lease
                    lifecycle.leased(job)
                else:
                    lifecycle.received(self._delivered(task, rules, message, ack, to_celery))

        return receive

    def _delivered(self, task: Any, rules: Any, message: Any, ack: Any, to_celery: Any) -> Job:
        queue = self._queue_of(message)
        delivery = Delivery(self._consumer, message, ack, self._lifecycle.connection)
        # Taken off the message, so that neither the task nor what it sends ever sees it.
        text = message.headers.pop(HEADER, None)
        header = None if text is None else Header.from_text(text)
        if header and header.rejected and "x-death" in message.headers:
            header = None  # it has been dead-lettered, and somebody has sent it round again
        if header and header.route:
            for name in [name for name in message.headers if name.startswith(DELIVERY_HEADERS)]:
                del message.headers[name]
            restore_route(message, header)
            self._broker.restore_properties(message, header)
        job = Job(task, rules, message, header or Header(), queue, to_celery)
        job.delivery, job.read_at = delivery, internals.read_at(message)
        job.may_have_twin = delivery.may_have_been_copied or bool(
            header and (header.source or header.maybe_parked)
        )
        return job

    def _queue_of(self, message: Any) -> str:
        """Found on receipt, since Celery forgets its queues as soon as it begins to stop."""
        route = message.delivery_info
        key = route.get("consumer_tag") or (route.get("exchange"), route.get("routing_key"))
        name = self._queues.get(key)
        if name is None:
            name = self._broker.came_from_due_queue(message)
            if not name and (queue := internals.source_queue(self._consumer, message)):
                # A broadcast or other temporary queue may be gone when the task comes back.
                name = "" if internals.is_temporary(queue) else queue.name
            if name and len(self._queues) < 10_000:
                self._queues[key] = name
        return name


def _nothing(*_: object) -> None:
    pass
