"""A message exactly as it came, to park or to re-queue. Its body is never decoded."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any, NamedTuple

from kombu import Producer, serialization
from kombu.compression import compress, get_encoder
from kombu.utils import json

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
_PUBLISH_OPTIONS = frozenset(inspect.signature(Producer.publish).parameters) - {
    "delivery_mode",
    "priority",
}
# RabbitMQ drops a message whose x-death headers show a cycle.
DELIVERY_HEADERS = ("x-death", "x-first-death-", "x-last-death-", "x-delivery-count")

_to_json = json.JSONEncoder(separators=(",", ":")).encode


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
        head: str = _to_json(self[:4])
        return head.encode() + b"\n" + self.body

    @classmethod
    def from_bytes(cls, stored: bytes) -> Envelope:
        head, _, body = stored.partition(b"\n")
        content_type, content_encoding, headers, properties = json.loads(head)
        return cls(content_type, content_encoding, headers, properties, body)

    def message_arguments(self, tag: str, queue: str) -> dict[str, Any]:
        """For kombu's `Message`, as if this queue had delivered it."""
        route = {"exchange": "", "routing_key": queue}
        return {
            "body": self.body,
            "delivery_tag": tag,
            "content_type": self.content_type,
            "content_encoding": self.content_encoding,
            "delivery_info": route,
            "properties": {**self.properties, "delivery_info": route},
            "headers": self.headers,
        }


class Outgoing:
    """A task that is about to be published, with the attributes of a message that has come."""

    def __init__(self, payload: tuple[Any, ...], options: dict[str, Any]) -> None:
        """`options` are those of kombu's `Producer.publish`."""
        self.payload, self._options = payload, options
        self.headers = options["headers"]
        self.delivery_info = {"exchange": "", "routing_key": options["routing_key"]}
        self.is_delayed = bool(
            self.headers.get("eta") or options.get("DelaySeconds") or options.get("delay_seconds")
        )
        # Through a named exchange it may reach queues that we know nothing of.
        queues = options.get("declare") or ()
        is_lasting = not any(
            getattr(q, "auto_delete", 0) or getattr(q, "exclusive", 0) for q in queues
        )
        self.queue: str = options["routing_key"] if is_lasting and not options["exchange"] else ""

    @cached_property
    def properties(self) -> dict[str, Any]:
        found = {k: v for k, v in self._options.items() if k not in _PUBLISH_OPTIONS}
        mode = found.get("delivery_mode")
        found["delivery_mode"] = {"transient": 1, "persistent": 2}.get(mode, mode)  # type: ignore[arg-type]
        found["priority"] = found.get("priority") or 0
        return found

    def __getattr__(self, name: str) -> Any:
        """Serializes it only when something asks for the result."""
        if name not in ("content_type", "content_encoding", "body"):
            raise AttributeError(name)
        options = self._options
        self.content_type, self.content_encoding, self.body = serialization.dumps(
            self.payload, options.get("serializer")
        )
        if options.get("compression"):
            self.headers = {**self.headers, "compression": get_encoder(options["compression"])[1]}
        return getattr(self, name)


def priority_rank(properties: dict[str, Any], *, highest_first: bool) -> int:
    """0 goes first. On Redis that is priority 0; on RabbitMQ, the highest."""
    priority = properties.get("priority")
    priority = min(max(priority, 0), 255) if isinstance(priority, int) else 0
    return 255 - priority if highest_first else priority
