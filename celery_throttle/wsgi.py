"""Limits incoming requests to a WSGI app."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from ._http import inbound, layers
from ._values.decision import RateLimited

__all__ = ["ThrottleMiddleware"]


class ThrottleMiddleware:
    """`limits` takes the request's environ. It gives `(throttle, tenant)`,
    `(throttle, tenant, cost)`, a list of those, or None for no limit."""

    def __init__(
        self,
        app: Callable[..., Iterable[bytes]],
        limits: Callable[[dict[str, Any]], inbound.Choice],
    ) -> None:
        self.app, self._limits = app, limits

    def __call__(
        self, environ: dict[str, Any], start_response: Callable[..., Any]
    ) -> Iterable[bytes]:
        turn = inbound.turn_for(self._limits(environ))
        if turn is None:
            return self.app(environ, start_response)

        with ExitStack() as held:
            try:
                fields = inbound.fields(held.enter_context(turn))
            except RateLimited:
                refusal, body = inbound.refusal(turn.decision)
                start_response("429 Too Many Requests", refusal)
                return [body]

            def start_with_fields(status: str, headers: inbound.Fields, *exc_info: Any) -> Any:
                headers = layers.merged(headers, fields, refused=status.startswith("429"))
                return start_response(status, headers, *exc_info)

            chunks = self.app(environ, start_with_fields)
            return _Body(chunks, held.pop_all()) if turn.needs_closing else chunks


class _Body:
    """Keeps the request's concurrency slot until the server has sent the reply."""

    def __init__(self, chunks: Iterable[bytes], held: ExitStack) -> None:
        self._chunks, self._held = chunks, held

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._chunks)

    def close(self) -> None:
        with self._held:
            if hasattr(self._chunks, "close"):
                self._chunks.close()
