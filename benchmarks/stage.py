"""Two workers of two processes on a Redis of their own, and fast ways to load them."""

from __future__ import annotations

import base64
import json
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tests.support.fleet import Fleet
from tests.support.processes import RedisServer


@contextmanager
def stage(
    limiter: str = "ours", settings: dict[str, Any] | None = None, **limits: Any
) -> Iterator[tuple[Fleet, RedisServer]]:
    """The workers are not started yet."""
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder).start() as server,
        Fleet(
            folder,
            server.url,
            {"api": limits},
            settings=settings,
            app="benchmarks.app",
            limiter=limiter,
        ) as fleet,
    ):
        fleet.quiet = True
        yield fleet, server


def messages(fleet: Fleet, server: RedisServer, tenants: Sequence[str]) -> list[str]:
    """One message for each entry, to push at once: sending them would take the workers' CPU."""
    fleet.send("model", queue="model")
    model, made = json.loads(server.client.rpop("model")), []
    embed = json.loads(base64.b64decode(model["body"]))[2]
    model["properties"]["delivery_info"]["routing_key"] = "celery"
    for n, tenant in enumerate(tenants):
        task_id = str(uuid.uuid4())
        model["body"] = base64.b64encode(
            json.dumps([[tenant, n, 0, 0], {}, embed]).encode()
        ).decode()
        model["headers"].update(id=task_id, root_id=task_id)
        model["properties"].update(correlation_id=task_id, delivery_tag=str(uuid.uuid4()))
        made.append(json.dumps(model))
    return made


def dropped_by_kombu(broker: RedisServer, pushed: int, pushes: int) -> int:
    """Messages popped by a worker that died before it recorded them, with one HSET each.
    `pushed` and `pushes` are our own messages and commands. `broker` must do nothing else."""
    moved = broker.calls("lpush") + broker.calls("rpush") - pushes
    return pushed + moved - broker.calls("hset") - broker.client.llen("celery")


def push(server: RedisServer, made: Sequence[str]) -> int:
    """Returns the number of commands."""
    for start in (starts := range(0, len(made), 1000)):
        server.client.lpush("celery", *made[start : start + 1000])
    return len(starts)
