"""For your own tests: turn throttling off, or run the real scripts with no server.

With pytest, the fixtures `throttle_disabled` and `throttle_clock` are there once the package
is installed. They affect this process only.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta, timezone
from typing import Any

from ._limiter.runtime import Runtime, lookup
from ._store import urls
from ._store.clock import Clock
from ._store.scripts import Scripts, command
from ._store.servers import Server

__all__ = ["FakeClock", "disabled", "fake_redis"]

_CLOCK_KEY = "celery_throttle:test-clock"
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class FakeClock(Clock):
    """Stands still until you advance it. A call that would sleep advances it instead."""

    # Keys expire in real time, which goes on: the margin keeps them for as long as a test runs.
    scripts = Scripts(
        f"local now = tonumber(redis.call('GET', '{_CLOCK_KEY}'))\nlocal ttl_margin_ms = 3600000\n"
    )
    recheck_s = 86400.0

    def __init__(self, server: Server, start: datetime) -> None:
        super().__init__()
        self._server, self._now_us = server, 0
        self.move_to(start)

    def now(self) -> datetime:
        return _EPOCH + timedelta(microseconds=self._now_us)

    def advance(self, seconds: float | timedelta) -> None:
        step = seconds if isinstance(seconds, timedelta) else timedelta(seconds=seconds)
        self.move_to(self.now() + step)

    def move_to(self, moment: datetime) -> None:
        if moment.tzinfo is None:
            raise ValueError("the clock needs a datetime with a time zone")
        self._now_us = (moment - _EPOCH) // timedelta(microseconds=1)
        self._server.run(command("SET", _CLOCK_KEY, self._now_us))

    def now_us(self) -> int:
        return self._now_us

    def at_us(self, moment: float) -> int:
        return self._now_us

    def elapsed_s(self) -> float:
        return self._now_us / 1e6

    def hear(self, redis_now_us: int, asked_at: float) -> None:
        pass

    def to_sleep(self, seconds: float) -> float:
        self.advance(seconds)
        return 0.0


@contextmanager
def disabled() -> Iterator[None]:
    """Every throttle admits everything, and none connects to Redis."""
    with _forced(urls.from_url("redis://unused.invalid", {}, 1), enabled=False):
        yield


@contextmanager
def fake_redis(
    *, start: datetime | None = None, inline: str = "wait", client: Any = None
) -> Iterator[FakeClock]:
    """Every throttle runs on a fresh fakeredis, or on `client`, under the clock that it yields.

    `inline` is `throttle_inline` for the block. It applies under `task_always_eager` too.
    """
    if client is None:
        try:
            import fakeredis
        except ImportError:
            raise ImportError("fake_redis needs celery-throttled's `testing` extra") from None
        client = fakeredis.FakeRedis(server=fakeredis.FakeServer())
    server = urls.from_client(client, 10)
    clock = server.clock = FakeClock(server, start or datetime.now(timezone.utc))
    with _forced(server, enabled=True, inline=inline):
        yield clock


@contextmanager
def _forced(server: Server, **changes: Any) -> Iterator[None]:
    before = lookup.forced
    settings = dataclasses.replace((before or lookup.of_current_app()).settings, **changes)
    lookup.forced = Runtime(settings, server=server)
    try:
        yield
    finally:
        lookup.forced = before


with suppress(ImportError):
    import pytest

    @pytest.fixture
    def throttle_disabled() -> Iterator[None]:
        with disabled():
            yield

    @pytest.fixture
    def throttle_clock() -> Iterator[FakeClock]:
        with fake_redis() as clock:
            yield clock
