"""Paces the calls of a `requests.Session`. Needs the `requests` extra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from requests import PreparedRequest, Response
from requests.adapters import HTTPAdapter

from ._http.outbound import DEFAULT_TIMEOUT_S, Pacer
from ._limiter.throttle import Throttle

__all__ = ["ThrottledAdapter"]


class ThrottledAdapter(HTTPAdapter):
    """Each call waits for its turn, and the throttle observes the reply.

    throttle: a `Throttle`, or a function of the request that picks one (None for no limit).
    tenant: an id, or a function of the request. Default: the running task's.
    cost: a number, or a function of the request.
    timeout: the most seconds that one call waits, over all resends, before `RateLimited`.

    Other keywords go to `HTTPAdapter`.
    """

    def __init__(
        self,
        throttle: Throttle | Callable[[PreparedRequest], Throttle | None],
        *,
        tenant: Callable[[PreparedRequest], object] | object = None,
        cost: float | Callable[[PreparedRequest], float] = 1,
        timeout: float | None = DEFAULT_TIMEOUT_S,
        **options: Any,
    ) -> None:
        self._pacer = Pacer(throttle, tenant, cost, timeout)
        super().__init__(**options)

    def send(
        self, request: PreparedRequest, stream: bool = False, *args: Any, **kwargs: Any
    ) -> Response:
        call = self._pacer.begin(request)
        if call is None:
            return super().send(request, stream, *args, **kwargs)
        can_replay = request.body is None or isinstance(request.body, (bytes, str))
        while True:
            with call.turn():
                response = super().send(request, stream, *args, **kwargs)
                try:
                    if not call.must_resend(
                        response.status_code, response.headers, can_replay=can_replay
                    ):
                        if not stream:
                            response.content  # noqa: B018  (so that the slot covers the download)
                        return response
                except BaseException:
                    response.close()
                    raise
                response.close()
