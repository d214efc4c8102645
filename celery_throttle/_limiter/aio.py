"""`Throttle.aio`. Redis calls and `overrides` lookups run in threads; waits are asyncio's."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from .._values.decision import Decision
from .._values.replies import Headers
from .turn import Turn

if TYPE_CHECKING:
    from .throttle import Throttle

T = TypeVar("T")


class AsyncThrottle:
    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle

    async def acquire(self, tenant: object = None, cost: float = 1) -> Decision:
        return await self._in_thread(self._throttle.acquire, tenant, cost)

    async def wait(
        self, tenant: object = None, cost: float = 1, timeout: float | None = None
    ) -> Decision:
        async with awaited(self._throttle._turn(tenant, cost, timeout, slot=False)) as decision:
            return decision

    def hold(
        self, tenant: object = None, cost: float = 1, timeout: float | None = None
    ) -> AbstractAsyncContextManager[Decision]:
        return awaited(self._throttle._turn(tenant, cost, timeout, slot=True))

    async def adjust(self, tenant: object = None, amount: float | None = None) -> None:
        await self._in_thread(self._throttle.adjust, tenant, amount)

    async def observe(
        self,
        tenant: object = None,
        status: int = 200,
        headers: Headers | None = None,
        *,
        body: bytes | str | None = None,
    ) -> float:
        observe = partial(self._throttle.observe, body=body)
        return await self._in_thread(observe, tenant, status, headers)

    async def _in_thread(self, method: Callable[..., T], *arguments: object) -> T:
        self._throttle._budget()  # Celery's current app is known only to this thread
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
