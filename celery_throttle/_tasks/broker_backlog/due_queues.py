"""On RabbitMQ a task whose delay has ended comes back through a queue of ours, not its own."""

from __future__ import annotations

import logging
from typing import Any

from ..._limiter.turn import new_ticket
from ..._store.process import log_rarely
from .. import internals
from ..broker import Broker


class DueQueues:
    """Consumes the due queue of each queue that the worker consumes. One per connection."""

    def __init__(self, consumer: Any, broker: Broker, *, is_needed: bool) -> None:
        """Unless it `is_needed`, it only drains what an earlier deploy has left."""
        self._consumer, self._broker, self._is_needed = consumer, broker, is_needed
        self._tags: dict[str, list[str]] = {}
        broker.due_queues.clear()

    def follow(self, queues: list[str]) -> None:
        tasks = self._consumer.task_consumer
        for queue in self._tags.keys() - queues:
            for tag in self._tags.pop(queue):
                tasks.channel.basic_cancel(tag)
        for queue in set(queues) - self._tags.keys():
            self._tags[queue] = []
            try:
                if self._is_needed:
                    self._broker.due_queue(queue)
                names = self._broker.existing_due_queues(queue)
            except Exception as error:
                message = "Throttle: cannot declare a due queue, so tasks wait in the worker: %r"
                log_rarely(logging.WARNING, "due queue", message, error)
                continue
            for name in names:
                self._tags[queue].append(tag := f"celery_throttle.{new_ticket()}")
                self._broker.due_queues[tag] = queue
                internals.also_consume(tasks, name, tag)

    def is_consumed(self, queue: str) -> bool:
        return bool(self._tags.get(queue))
