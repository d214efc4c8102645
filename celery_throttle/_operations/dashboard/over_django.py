"""The dashboard as a Django view, under WSGI or ASGI."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable
from typing import Any

from asgiref.sync import async_to_sync
from django.db import connections
from django.http import HttpResponse
from django.urls import re_path
from django.views.decorators.csrf import csrf_exempt

from . import site
from .access import Access, Check, Refused


def build(app: Any, access: Access) -> list[Any]:
    # A throttle's `overrides` may use the ORM, in a thread that Django knows nothing of.
    dashboard = site.Site(app, clean_up=connections.close_all)

    def view(request: Any, path: str = "", **_: object) -> Any:
        def ask(check: Check) -> object:
            answer = check(request)
            return async_to_sync(_awaited)(answer) if inspect.isawaitable(answer) else answer

        request.get_host()  # refuses a name that is not in ALLOWED_HOSTS
        try:
            may_change = access.admit(ask)
        except Refused as error:
            reply = site.refusal(error)
        else:
            query = request.META.get("QUERY_STRING", "")
            reply = dashboard.respond(
                site.Request(request.method, path, query, request.headers, request.body, may_change)
            )
        return HttpResponse(reply.body, status=reply.status, headers=reply.headers)

    # `site` checks the origin of every change, so the page needs no token. The second pattern is
    # narrow so that it hides none of the user's own, and leaves APPEND_SLASH working.
    exempt = csrf_exempt(view)
    return [
        re_path(r"^$", exempt, name="celery-throttle"),
        re_path(r"^(?P<path>(?:api|static)/[\w.]+)$", exempt),
    ]


async def _awaited(answer: Awaitable[object]) -> object:
    return await answer
