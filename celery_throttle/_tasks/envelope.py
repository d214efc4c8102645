"""A message exactly as it came, to park or to re-queue. Its body is never decoded."""

from __future__ import annotations

from typing import Any, NamedTuple

from kombu.compression import compress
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


def priority_rank(properties: dict[str, Any], *, highest_first: bool) -> int:
    """0 goes first. On Redis that is priority 0; on RabbitMQ, the highest."""
    priority = properties.get("priority")
    priority = min(max(priority, 0), 255) if isinstance(priority, int) else 0
    return 255 - priority if highest_first else priority
