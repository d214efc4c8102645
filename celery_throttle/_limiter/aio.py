"""`Throttle.aio`: the limiter for asyncio.

`acquire` runs on the event loop itself whenever it can. Other Redis calls, and any `overrides`
function, run in threads. Waits are asyncio's.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

from .._store.async_node import channels
from .._values.decision import Decision
from .._values.replies import Headers
from .express import Express
from .turn import Turn

T = TypeVar("T")


class _Blocking(Protocol):
    """What this needs of `Throttle`."""

    def acquire(self, tenant: object, cost: float) -> Decision: ...
    def adjust(self, tenant: object, amount: float | None) -> None: ...
    def observe(self, tenant: object, status: int, headers: Any, *, body: Any) -> float: ...
    def _express(self) -> Express: ...
    def _tenant(self, tenant: object) -> str | None: ...
    def _turn(self, tenant: object, cost: float, timeout: float | None, *, slot: bool) -> Turn: ...


class AsyncThrottle:
    def __init__(self, throttle: _Blocking) -> None:
        self._throttle = throttle

    async def acquire(self, tenant: object = None, cost: float = 1) -> Decision:
        """Takes tokens or refuses, like `Throttle.acquire`."""
        express, who = self._throttle._express(), self._throttle._tenant(tenant)
        budget = express.budget
        key = budget.key(who)
        node = express.server.known_node(key)
        channel = node and channels.get(node)
        is_plain = (
            type(cost) in (int, float) and 0 <= cost < 1e15 and budget.runtime.settings.enabled
        )
        can_check = channel and is_plain and budget.can_check_at_once(who)
        if channel and can_check and (template := express.template(who, key, cost)):
            asked_at = time.monotonic()
            reply = await channel.run(key, template.command(key).packed)
            if (decision := express.decide(who, key, template, reply, asked_at)) is not None:
                return decision
        decision = await asyncio.to_thread(self._throttle.acquire, tenant, cost)
        if node and not channel:
            channels.open(node)
        return decision

    async def wait(
        self, tenant: object = None, cost: float = 1, timeout: float | None = None
    ) -> Decision:
        """Waits for its turn, like `Throttle.wait`."""
        async with awaited(self._throttle._turn(tenant, cost, timeout, slot=False)) as decision:
            return decision

    def hold(
        self, tenant: object = None, cost: float = 1, timeout: float | None = None
    ) -> AbstractAsyncContextManager[Decision]:
        """Waits for its turn and holds a concurrency slot, like `Throttle.hold`."""
        return awaited(self._throttle._turn(tenant, cost, timeout, slot=True))

    async def adjust(self, tenant: object = None, amount: float | None = None) -> None:
        """Settles a cost known only afterwards, like `Throttle.adjust`."""
        await self._in_thread(self._throttle.adjust, tenant, amount)

    async def observe(
        self,
        tenant: object = None,
        status: int = 200,
        headers: Headers | None = None,
        *,
        body: bytes | str | None = None,
    ) -> float:
        """Learns from an API's reply, like `Throttle.observe`."""
        observe = partial(self._throttle.observe, body=body)
        return await self._in_thread(observe, tenant, status, headers)

    async def _in_thread(self, method: Callable[..., T], *arguments: object) -> T:
        self._throttle._express()  # Celery's current app is known only to this thread
        return await asyncio.to_thread(method, *arguments)


@asynccontextmanager
async def awaited(turn: Turn) -> AsyncIterator[Decision]:
    decision = await enter(turn)
    try:
        yield decision
    finally:
        if turn.needs_closing:
            await close(turn)


async def enter(turn: Turn) -> Decision:
    """Waits until the turn has come."""
    try:
        while (sleep_s := await asyncio.to_thread(turn.step)) is not None:
            await asyncio.sleep(sleep_s)
    except BaseException:
        await close(turn)
        raise
    return turn.begin()


async def close(turn: Turn) -> None:
    # Shielded, so that a second cancellation cannot keep the slot from being freed.
    await asyncio.shield(asyncio.get_running_loop().run_in_executor(None, turn.close))
