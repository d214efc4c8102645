"""Limits incoming requests to a Django site, or to views of Django REST framework."""

from __future__ import annotations

import threading
import weakref
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from django.utils.module_loading import import_string

from ._http import inbound, layers
from ._limiter import aio
from ._limiter.turn import Turn
from ._values.decision import RateLimited

__all__ = ["TenantThrottle", "ThrottleMiddleware"]


class ThrottleMiddleware:
    """Limits requests, by calling the function that the setting `THROTTLE_REQUESTS` names.

    The function takes the request, and may be async. It gives `(throttle, tenant)`,
    `(throttle, tenant, cost)`, a list of those, or None for no limit. To use `request.user`,
    list this middleware after Django's `AuthenticationMiddleware`.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        self._get_response, self._choose = get_response, _function_in_settings()
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        if iscoroutinefunction(self._choose) != self._is_async:
            # A sync function may use the ORM, which Django forbids in the event loop.
            adapt: Any = sync_to_async if self._is_async else _in_event_loop
            self._choose = adapt(self._choose)

    def __call__(self, request: Any) -> Any:
        if self._is_async:
            return self._respond_async(request)
        turn = inbound.turn_for(self._choose(request))
        if turn is None:
            return self._get_response(request)
        try:
            fields = inbound.fields(turn.__enter__())
        except RateLimited:
            return _refusal(turn)
        try:
            response = _with_fields(self._get_response(request), fields)
            if _closes_after_streaming(response, turn):
                turn = None
            return response
        finally:
            if turn:
                turn.close()

    async def _respond_async(self, request: Any) -> Any:
        turn = inbound.turn_for(await self._choose(request))
        if turn is None:
            return await self._get_response(request)
        try:
            fields = inbound.fields(await aio.enter(turn))
        except RateLimited:
            return _refusal(turn)
        try:
            response = _with_fields(await self._get_response(request), fields)
            if _closes_after_streaming(response, turn):
                turn = None
            return response
        finally:
            if turn and turn.needs_closing:
                await aio.close(turn)


class TenantThrottle:
    """Limits a view of Django REST framework. Define `choose` in a subclass, and list that in
    `throttle_classes`. A refusal is the framework's own 429, with the middleware's headers."""

    _retry_after_s: float | None = None

    def choose(self, request: Any, view: Any) -> inbound.Choice:
        """Gives `(throttle, tenant)`, `(throttle, tenant, cost)`, a list of those, or None."""
        raise NotImplementedError(f"{type(self).__name__} must define choose(request, view)")

    def allow_request(self, request: Any, view: Any) -> bool:
        """Charges the request, and says whether it is within its limits."""
        turn = inbound.turn_for(self.choose(request, view))
        if turn is None:
            return True
        try:
            fields = inbound.fields(turn.__enter__())
        except RateLimited:
            self._retry_after_s = turn.decision.retry_after
            # The view copies these to its 429, where the throttles that agreed will find them.
            refusal = inbound.fields(turn.decision)
            view.headers = dict(layers.merged(list(view.headers.items()), refusal, refused=False))
            return False
        _finish_with_view(view, turn, fields)
        return True

    def wait(self) -> float | None:
        """Gives the seconds until a refused request would fit, for `Retry-After`."""
        return None if self._retry_after_s is None else max(1.0, self._retry_after_s)


def _finish_with_view(view: Any, turn: Turn, fields: inbound.Fields) -> None:
    """The framework tells a throttle nothing of the response, so this wraps the two ways out of
    the view. Each request has a view object of its own."""
    finalize_response, handle_exception = view.finalize_response, view.handle_exception

    def finalize(*arguments: Any, **keywords: Any) -> Any:
        try:
            response = _with_fields(finalize_response(*arguments, **keywords), fields)
        except BaseException:
            turn.close()
            raise
        if not _closes_after_streaming(response, turn):
            turn.close()
        return response

    def handle(error: Exception) -> Any:
        turn.close()
        return handle_exception(error)

    view.finalize_response, view.handle_exception = finalize, handle
    _close_when_dropped(view, turn)


def _function_in_settings() -> Callable[[Any], Any]:
    named = getattr(settings, "THROTTLE_REQUESTS", None)
    try:
        function = import_string(named) if isinstance(named, str) else named
    except ImportError as error:
        raise ImproperlyConfigured(f"THROTTLE_REQUESTS cannot be imported: {error}") from error
    if not callable(function):
        raise ImproperlyConfigured(
            "ThrottleMiddleware needs the setting THROTTLE_REQUESTS to name a function of the "
            f"request, such as 'myapp.limits.choose', but it is {named!r}"
        )
    return function  # type: ignore[no-any-return]


def _in_event_loop(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # One `async_to_sync` object is not safe to share between threads.
    return lambda request: async_to_sync(function)(request)


def _refusal(turn: Turn) -> Any:
    fields, body = inbound.refusal(turn.decision)
    return HttpResponse(body, status=429, headers=dict(fields))


def _with_fields(response: Any, fields: inbound.Fields) -> Any:
    inner = list(response.items())
    merged = layers.merged(inner, fields, refused=response.status_code == 429)
    for name, _ in set(inner) - set(merged):
        del response[name]
    for name, value in merged:
        response[name] = value
    return response


def _closes_after_streaming(response: Any, turn: Turn) -> bool:
    """Has a streamed response keep the request's concurrency slot until it has been sent."""
    if not (response.streaming and turn.needs_closing):
        return False
    kind = _AsyncBody if response.is_async else _SyncBody
    response.streaming_content = body = kind(response.streaming_content, turn)
    _close_when_dropped(body, turn)
    return True


def _close_when_dropped(owner: object, turn: Turn) -> None:
    """A slot is renewed for as long as the process lives, and Django does not close a response
    whose client has gone or that another middleware has replaced."""

    def close() -> None:
        if turn.needs_closing:  # in a thread: the collector may have interrupted anything
            threading.Thread(target=turn.close, daemon=True).start()

    if turn.needs_closing:
        weakref.finalize(owner, close).atexit = False


class _Body:
    def __init__(self, chunks: Any, turn: Turn) -> None:
        self._chunks, self._turn = chunks, turn

    def close(self) -> None:
        self._turn.close()


class _SyncBody(_Body):
    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._chunks
        finally:
            self.close()


class _AsyncBody(_Body):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._chunks:
                yield chunk
        finally:
            await aio.close(self._turn)
