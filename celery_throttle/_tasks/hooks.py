"""Worker signal hooks. Importing the package connects them; there is no other set-up."""

from __future__ import annotations

from functools import partial
from typing import Any

from celery import bootsteps, signals

from .._limiter import slots
from .._limiter.runtime import NO_REDIS, lookup
from .._store import node
from .._store.process import logger
from . import announce, config, doorbell, internals
from .decorator import rules_of
from .reception import Reception
from .rules import matching_pattern, use_from_setting


def connect() -> None:
    lookup.of_current_app = config.current_runtime
    node.outage_listeners.append(announce.outage)
    slots.wake_listeners.append(partial(doorbell.ring, doorbell.SLOT_FREED))
    signals.worker_init.connect(_on_worker_init, weak=False)
    signals.worker_process_shutdown.connect(_on_process_shutdown, weak=False)


def problems(app: Any) -> list[str]:
    """What is wrong with the configuration. It connects to nothing."""
    found = list(config.misspelt_settings(app))
    try:
        runtime = config.runtime_of(app)
        for pattern, keywords in runtime.settings.rules.items():
            use_from_setting(pattern, keywords)
        try:
            store = runtime.store
        except ValueError as error:
            raise ValueError(f"throttle_url or throttle_options: {error}") from None
        if store is None and runtime.settings.backlog == "redis":
            found.append(f'throttle_backlog is "redis", but {NO_REDIS}')
        for task in list(app.tasks.values()):
            rules_of(task)
    except (TypeError, ValueError) as error:
        found.append(str(error))
    return found


def _on_worker_init(sender: Any, **_: object) -> None:
    app = sender.app
    config.forget(app)
    if found := problems(app):
        # Celery logs and swallows a receiver's Exception, and would start without limits.
        raise SystemExit("celery_throttle cannot start: " + "\n  and: ".join(found))
    reception = Reception(sender)
    for task in app.tasks.values():
        reception.install(task)
    internals.on_revoke(reception.releaser.revoke_later)
    sender.throttle_reception = reception
    app.steps["consumer"].add(_Step)
    signals.worker_shutdown.connect(lambda **_: reception.shutdown(), sender=sender, weak=False)


class _Step(bootsteps.StartStopStep):  # type: ignore[misc]
    """Runs each time the consumer connects to the broker, and disconnects."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def start(self, consumer: Any) -> None:
        consumer.controller.throttle_reception.start(consumer)
        patterns = config.runtime_of(consumer.app).settings.rules
        used = {matching_pattern(patterns, name) for name in consumer.app.tasks}
        for pattern in patterns.keys() - used:
            logger.warning("throttle_rules[%r] applies to none of this worker's tasks", pattern)

    def stop(self, consumer: Any) -> None:
        consumer.controller.throttle_reception.stop()

    shutdown = stop


def _on_process_shutdown(**_: object) -> None:
    """Pool processes leave without running `atexit`."""
    lookup.of_current_app().flush_counters()
