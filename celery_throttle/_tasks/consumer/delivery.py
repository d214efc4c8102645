"""A message that the broker has delivered to this worker, and still keeps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._store.process import logger


class Delivery:
    def __init__(
        self, consumer: Any, message: Any, ack_soon: Callable[..., None], connection: object
    ) -> None:
        """`connection` stands for the one that it came on. The delivery ends with it."""
        self.message, self.connection = message, connection
        self._consumer, self._ack_soon = consumer, ack_soon
        route = message.delivery_info
        self.may_have_been_copied = bool(route.get("redelivered"))
        # Redis keeps a message's tag and SQS its id. RabbitMQ numbers each delivery anew.
        self.id: str = message.delivery_tag if isinstance(message.delivery_tag, str) else ""
        if sqs := route.get("sqs_message"):
            self.id = sqs["MessageId"]
            count = sqs.get("Attributes", {}).get("ApproximateReceiveCount")
            self.may_have_been_copied = count is None or int(count) > 1
        elif pubsub := route.get("gcpubsub_message"):  # it does not say, and its tags change
            self.id, self.may_have_been_copied = pubsub["message_id"], True
        elif azure := route.get("azure_message"):
            self.may_have_been_copied = bool(azure.delivery_count)

    @property
    def is_surely_original(self) -> bool:
        """With no id, a marker in its name may be that of an equal message that was sent twice."""
        return not (self.id or self.may_have_been_copied)

    def acknowledge(self) -> bool:
        """Whether the acknowledgement has been sent. If not, the broker delivers it again."""
        consumer = self._consumer
        try:
            if consumer.hub or consumer.pool.is_green:
                self.message.ack()
            else:  # another thread has the connection
                self._ack_soon(logger, consumer.connection_errors)
        except Exception as error:
            logger.warning("Throttle: could not acknowledge a task that has been moved: %r", error)
        return bool(self.message.acknowledged)
