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


def messages(
    fleet: Fleet, server: RedisServer, tenants: Sequence[str], seconds: float = 0
) -> list[str]:
    """One message for each entry, to push at once: sending them would take the workers' CPU."""
    fleet.send("model", queue="model")
    model, made = json.loads(server.client.rpop("model")), []
    embed = json.loads(base64.b64decode(model["body"]))[2]
    model["properties"]["delivery_info"]["routing_key"] = "celery"
    for n, tenant in enumerate(tenants):
        task_id = str(uuid.uuid4())
        model["body"] = base64.b64encode(
            json.dumps([[tenant, n, seconds, 0], {}, embed]).encode()
        ).decode()
        model["headers"].update(id=task_id, root_id=task_id)
        model["properties"].update(correlation_id=task_id, delivery_tag=str(uuid.uuid4()))
        made.append(json.dumps(model))
    return made


def push(server: RedisServer, made: Sequence[str]) -> None:
    for start in range(0, len(made), 1000):
        server.client.lpush("celery", *made[start : start + 1000])
