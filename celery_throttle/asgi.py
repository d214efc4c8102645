"""Limits incoming requests to an ASGI app that runs on asyncio."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from contextlib import AsyncExitStack
from typing import Any

from ._http import inbound, layers
from ._limiter.aio import awaited
from ._values.decision import RateLimited

__all__ = ["ThrottleMiddleware"]

Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]


class ThrottleMiddleware:
    """`limits` takes the scope of an HTTP request, and may be async. It gives
    `(throttle, tenant)`, `(throttle, tenant, cost)`, a list of those, or None for no limit."""

    def __init__(
        self,
        app: Callable[..., Awaitable[None]],
        limits: Callable[[Any], inbound.Choice | Awaitable[inbound.Choice]],
    ) -> None:
        self.app, self._limits = app, limits

    async def __call__(self, scope: MutableMapping[str, Any], receive: Any, send: Send) -> None:
        choice = self._limits(scope) if scope["type"] == "http" else None
        turn = inbound.turn_for(await choice if inspect.isawaitable(choice) else choice)
        if turn is None:
            return await self.app(scope, receive, send)

        async with AsyncExitStack() as held:
            try:
                fields = inbound.fields(await held.enter_async_context(awaited(turn)))
            except RateLimited:
                refusal, body = inbound.refusal(turn.decision)
                await send(
                    {"type": "http.response.start", "status": 429, "headers": _encoded(refusal)}
                )
                return await send({"type": "http.response.body", "body": body})

            async def send_with_fields(message: MutableMapping[str, Any]) -> None:
                if message["type"] == "http.response.start":
                    inner = _decoded(message.get("headers", ()))
                    headers = layers.merged(inner, fields, refused=message["status"] == 429)
                    message = {**message, "headers": _encoded(headers, as_given=inner)}
                await send(message)

            await self.app(scope, receive, send_with_fields)


def _encoded(
    fields: inbound.Fields, as_given: Iterable[tuple[str, str]] = ()
) -> list[tuple[bytes, bytes]]:
    """Our own names go in lower case, as ASGI asks. The app's stay as it gave them."""
    kept = {name for name, _ in as_given}
    return [
        ((name if name in kept else name.lower()).encode("latin-1"), value.encode("latin-1"))
        for name, value in fields
    ]


def _decoded(headers: Iterable[tuple[bytes, bytes]]) -> inbound.Fields:
    return [(name.decode("latin-1"), value.decode("latin-1")) for name, value in headers]
