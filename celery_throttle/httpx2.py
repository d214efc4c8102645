"""Paces the calls of an httpx2 client. Needs the `httpx2` extra."""

from __future__ import annotations

import httpx2

from ._http.transports import AsyncThrottled, SyncThrottled

__all__ = ["AsyncThrottledTransport", "ThrottledTransport"]


class ThrottledTransport(
    SyncThrottled[httpx2.Request, httpx2.Response, httpx2.BaseTransport], httpx2.BaseTransport
):
    """Paces the calls of an `httpx2.Client`, and has the throttle observe the replies."""

    _library = httpx2


class AsyncThrottledTransport(
    AsyncThrottled[httpx2.Request, httpx2.Response, httpx2.AsyncBaseTransport],
    httpx2.AsyncBaseTransport,
):
    """Paces the calls of an `httpx2.AsyncClient`, and has the throttle observe the replies."""

    _library = httpx2
