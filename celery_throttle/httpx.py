"""Paces the calls of an httpx client. Needs the `httpx` extra."""

from __future__ import annotations

import httpx

from ._http.transports import AsyncThrottled, SyncThrottled

__all__ = ["AsyncThrottledTransport", "ThrottledTransport"]


class ThrottledTransport(
    SyncThrottled[httpx.Request, httpx.Response, httpx.BaseTransport], httpx.BaseTransport
):
    """Paces the calls of an `httpx.Client`, and has the throttle observe the replies."""

    _library = httpx


class AsyncThrottledTransport(
    AsyncThrottled[httpx.Request, httpx.Response, httpx.AsyncBaseTransport],
    httpx.AsyncBaseTransport,
):
    """Paces the calls of an `httpx.AsyncClient`, and has the throttle observe the replies."""

    _library = httpx
