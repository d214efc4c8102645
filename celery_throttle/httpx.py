"""Paces the calls of an httpx client. Needs the `httpx` extra."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack
from typing import Any

import httpx

from ._http.outbound import DEFAULT_TIMEOUT_S, Call, Pacer
from ._limiter.aio import awaited
from ._limiter.throttle import Throttle

__all__ = ["AsyncThrottledTransport", "ThrottledTransport"]


class _Throttled:
    _default_transport: Callable[[], Any]

    def __init__(
        self,
        throttle: Throttle | Callable[[httpx.Request], Throttle | None],
        *,
        tenant: Callable[[httpx.Request], object] | object = None,
        cost: float | Callable[[httpx.Request], float] = 1,
        timeout: float | None = DEFAULT_TIMEOUT_S,
        transport: httpx.BaseTransport | httpx.AsyncBaseTransport | None = None,
    ) -> None:
        """Each call waits for its turn, and the throttle observes the reply.

        throttle: a `Throttle`, or a function of the request that picks one (None for no limit).
        tenant: an id, or a function of the request. Default: the running task's.
        cost: a number, or a function of the request.
        timeout: the most seconds that one call waits, over all resends, before `RateLimited`.
        transport: the one that sends. httpx takes TLS, proxy and pool options from it.
        """
        self._pacer = Pacer(throttle, tenant, cost, timeout)
        self._transport: Any = transport or self._default_transport()


class ThrottledTransport(_Throttled, httpx.BaseTransport):
    _default_transport = httpx.HTTPTransport

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        transport: httpx.BaseTransport = self._transport
        call = self._pacer.begin(request)
        if call is None:
            return transport.handle_request(request)
        while True:
            with ExitStack() as held:
                held.enter_context(call.turn())
                response = transport.handle_request(request)
                held.callback(response.stream.close)  # type: ignore[union-attr]
                if not _must_resend(call, request, response):
                    if not response.is_closed:
                        response.stream = _Body(response.stream, held.pop_all())
                    return response

    def close(self) -> None:
        self._transport.close()


class AsyncThrottledTransport(_Throttled, httpx.AsyncBaseTransport):
    _default_transport = httpx.AsyncHTTPTransport

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        transport: httpx.AsyncBaseTransport = self._transport
        call = self._pacer.begin(request)
        if call is None:
            return await transport.handle_async_request(request)
        while True:
            async with AsyncExitStack() as held:
                await held.enter_async_context(awaited(call.turn()))
                response = await transport.handle_async_request(request)
                held.push_async_callback(response.stream.aclose)  # type: ignore[union-attr]
                if not await asyncio.to_thread(_must_resend, call, request, response):
                    if not response.is_closed:
                        response.stream = _AsyncBody(response.stream, held.pop_all())
                    return response

    async def aclose(self) -> None:
        await self._transport.aclose()


def _must_resend(call: Call, request: httpx.Request, response: httpx.Response) -> bool:
    can_replay = isinstance(request.stream, httpx.ByteStream)
    return call.must_resend(response.status_code, response.headers, can_replay=can_replay)


class _Body(httpx.SyncByteStream):
    """Keeps the call's concurrency slot until the reply has been read or closed."""

    def __init__(self, stream: Any, held: ExitStack) -> None:
        self._stream, self._held = stream, held

    def __iter__(self) -> Iterator[bytes]:
        yield from self._stream

    def close(self) -> None:
        self._held.close()


class _AsyncBody(httpx.AsyncByteStream):
    def __init__(self, stream: Any, held: AsyncExitStack) -> None:
        self._stream, self._held = stream, held

    async def __aiter__(self) -> AsyncIterator[bytes]:
        async for chunk in self._stream:
            yield chunk

    async def aclose(self) -> None:
        await self._held.aclose()
