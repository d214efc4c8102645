"""Paces the calls of an `aiohttp.ClientSession`. Needs the `aiohttp` extra."""

from __future__ import annotations

import asyncio
import warnings
from collections.abc import Callable
from contextlib import suppress

from aiohttp import BytesPayload, ClientError, ClientHandlerType, ClientRequest, ClientResponse

from ._http.outbound import DEFAULT_TIMEOUT_S, Call, Pacer, wants_body
from ._limiter import aio
from ._limiter.observing import Reply
from ._limiter.throttle import Throttle
from ._limiter.turn import Turn
from ._values.bodies import LONGEST_BODY_BYTES

__all__ = ["ThrottledMiddleware"]

# Turns that are being closed in the executor, because their replies have ended.
_closing: set[asyncio.Future[None]] = set()


class ThrottledMiddleware:
    """Makes each call wait for its turn, and has the throttle observe the reply.

    throttle: a `Throttle`, or a function of the request that picks one (None for no limit).
    tenant: an id, or a function of the request. Default: the running task's.
    cost: a number, or a function of the request.
    timeout: the most seconds that one call waits, over all resends, before `RateLimited`.
    """

    def __init__(
        self,
        throttle: Throttle | Callable[[ClientRequest], Throttle | None],
        *,
        tenant: Callable[[ClientRequest], object] | object = None,
        cost: float | Callable[[ClientRequest], float] = 1,
        timeout: float | None = DEFAULT_TIMEOUT_S,
    ) -> None:
        self._pacer = Pacer(throttle, tenant, cost, timeout)

    async def __call__(self, request: ClientRequest, handler: ClientHandlerType) -> ClientResponse:
        if (call := self._pacer.begin(request)) is None:
            return await handler(request)
        with call:
            loop = asyncio.get_running_loop()
            if closing := [future for future in _closing.copy() if future.get_loop() is loop]:
                await asyncio.wait(closing)  # or this call might find its forerunner's slot taken
            while True:
                if (response := await _attempt(call, request, handler)) is not None:
                    return response


async def _attempt(
    call: Call, request: ClientRequest, handler: ClientHandlerType
) -> ClientResponse | None:
    """None if the call must be sent again."""
    turn, connection = call.turn(), None
    await aio.enter(turn)
    try:
        response = await handler(request)
        try:
            if await _must_resend(call, request, response):
                return None
        except BaseException:
            if not response.closed:
                response.close()
            raise
        # The slot is kept until the reply has arrived, or is dropped.
        if turn.needs_closing and not response.closed and (connection := response.connection):
            loop = asyncio.get_running_loop()
            connection.add_callback(lambda: _close_soon(turn, loop))
        return response
    finally:
        if connection is None and turn.needs_closing:
            await aio.close(turn)


async def _must_resend(call: Call, request: ClientRequest, response: ClientResponse) -> bool:
    wanted = wants_body(request.method, request.url.path, response.status, response.headers)
    body = await _peek(response) if wanted else b""
    reply = Reply(response.status, response.headers, body)
    can_replay = isinstance(request.body, (bytes, BytesPayload))
    try:
        return await asyncio.to_thread(call.must_resend, reply, response, can_replay=can_replay)
    finally:
        if call.was_refused and body:
            await response.read()  # for `RateLimited.response`
        elif call.was_refused:
            response.close()


async def _peek(response: ClientResponse) -> bytes:
    """Gives a short body, and leaves all of it for the caller to read."""
    head, is_complete = b"", False
    with suppress(ClientError):  # the stream keeps the error for the caller
        while not is_complete and (room := LONGEST_BODY_BYTES + 1 - len(head)):
            chunk = await response.content.read(room)
            head, is_complete = head + chunk, not chunk
    if head:
        with warnings.catch_warnings():  # it is deprecated, but nothing takes its place
            warnings.simplefilter("ignore", DeprecationWarning)
            response.content.unread_data(head)
    return head if is_complete else b""


def _close_soon(turn: Turn, loop: asyncio.AbstractEventLoop) -> None:
    try:
        future = loop.run_in_executor(None, turn.close)
    except RuntimeError:  # the loop is shutting down
        return turn.close()
    _closing.difference_update([old for old in _closing.copy() if old.get_loop().is_closed()])
    _closing.add(future)
    future.add_done_callback(_closing.discard)
