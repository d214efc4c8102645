"""Puts a message back in its queue exactly as it came: the body is never decoded."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, NamedTuple

from kombu import Queue
from kombu.compression import compress
from kombu.utils import json

from .ticket import HEADER, Ticket

SHORTEST_DELAY_S, LONGEST_DELAY_S = 0.125, 256.0

# They describe one delivery. An `expiration` would have RabbitMQ drop the task without a
# word, where the `expires` header has Celery mark it revoked.
_DELIVERY_PROPERTIES = frozenset(
    [
        "application_headers",
        "body_encoding",
        "content_encoding",
        "content_type",
        "delivery_info",
        "delivery_tag",
        "expiration",
    ]
)
# RabbitMQ drops a message whose x-death headers show a cycle.
DELIVERY_HEADERS = ("x-death", "x-first-death-", "x-last-death-", "x-delivery-count")


class Envelope(NamedTuple):
    content_type: str
    content_encoding: str
    headers: dict[str, Any]
    properties: dict[str, Any]
    body: bytes

    @classmethod
    def of(cls, message: Any) -> Envelope:
        body, encoding = message.body, message.content_encoding
        body = body.encode(encoding or "utf-8") if isinstance(body, str) else bytes(body)
        if compression := message.headers.get("compression"):  # kombu undid it on receipt
            body = compress(body, compression)[0]
        headers = {k: v for k, v in message.headers.items() if not k.startswith(DELIVERY_HEADERS)}
        properties = {k: v for k, v in message.properties.items() if k not in _DELIVERY_PROPERTIES}
        return cls(message.content_type, encoding, headers, properties, body)

    def to_bytes(self) -> bytes:
        head: str = json.dumps(self[:4], separators=(",", ":"))
        return head.encode() + b"\n" + self.body

    @classmethod
    def from_bytes(cls, stored: bytes) -> Envelope:
        head, _, body = stored.partition(b"\n")
        content_type, content_encoding, headers, properties = json.loads(head)
        return cls(content_type, content_encoding, headers, properties, body)


def delay_step_s(wait_s: float) -> float:
    """The longest of the delay queues' steps, which are powers of two, within `wait_s`."""
    return 2.0 ** math.floor(math.log2(min(max(wait_s, SHORTEST_DELAY_S), LONGEST_DELAY_S)))


class Broker:
    """A connection for one thread, and what sets its broker apart."""

    def __init__(self, app: Any) -> None:
        self._app = app
        self._connection: Any = None
        self._declared: set[str] = set()
        with app.connection_for_write() as connection:
            self.is_amqp: bool = connection.transport.driver_type == "amqp"
        queues = app.amqp.queues.values()
        # With a quorum queue Celery cannot raise the prefetch count for a held message.
        self.fixed_prefetch = self.is_amqp and any(map(is_quorum, queues))
        self.visibility_timeout_s = float(
            app.conf.broker_transport_options.get("visibility_timeout", 3600)
        )

    def priority_rank(self, envelope: Envelope) -> int:
        """0 goes first. On Redis that is priority 0; on RabbitMQ, the highest."""
        priority = envelope.properties.get("priority")
        priority = min(max(priority, 0), 255) if isinstance(priority, int) else 0
        return 255 - priority if self.is_amqp else priority

    def publish(self, envelope: Envelope, queue: str, ticket: Ticket, delay_s: float = 0) -> None:
        """Returns once the broker has it. It goes straight to the queue: through its exchange
        it would reach every other queue with a matching binding a second time."""
        try:
            channel = self._channel()
            if delay_s:
                queue = self._delay_queue(channel, queue, delay_s)
            properties = dict(envelope.properties)
            message = channel.prepare_message(
                envelope.body,
                properties.pop("priority", None),
                envelope.content_type,
                envelope.content_encoding,
                {**envelope.headers, HEADER: ticket.header()},
                properties,
            )
            confirmed = (
                {"mandatory": True, "timeout": 5, "confirm_timeout": 5} if self.is_amqp else {}
            )
            channel.basic_publish(message, exchange="", routing_key=queue, **confirmed)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        connection, self._connection = self._connection, None
        self._declared.clear()
        if connection is not None:
            with suppress(Exception):
                connection.collect(socket_timeout=1)

    def _channel(self) -> Any:
        if self._connection is None:
            options = {"confirm_publish": True} if self.is_amqp else {}
            self._connection = self._app.connection_for_write(
                transport_options=options, heartbeat=0
            )
            self._connection.ensure_connection(max_retries=0)
        return self._connection.default_channel

    def _delay_queue(self, channel: Any, queue: str, delay_s: float) -> str:
        """A RabbitMQ queue that passes each message on to `queue` after `delay_s`. Celery's
        own delayed delivery needs quorum queues and a topic exchange, and drops fractions."""
        kind = "quorum" if self.fixed_prefetch else "classic"
        name = f"celery_throttle.{kind}.{int(delay_s * 1000)}ms.{queue}"
        if name not in self._declared:
            arguments = {
                "x-message-ttl": int(delay_s * 1000),
                "x-dead-letter-exchange": "",
                "x-dead-letter-routing-key": queue,
            }
            if self.fixed_prefetch:
                arguments["x-queue-type"] = "quorum"
                arguments["x-dead-letter-strategy"] = "at-least-once"
                arguments["x-overflow"] = "reject-publish"  # which that strategy requires
            Queue(name, queue_arguments=arguments).queue_declare(channel=channel)
            self._declared.add(name)
        return name


def is_quorum(queue: Any) -> bool:
    return bool((queue.queue_arguments or {}).get("x-queue-type") == "quorum")
