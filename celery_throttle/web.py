"""Mounts the dashboard in a site of your own."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from ._operations.dashboard.access import Access, Check

__all__ = ["asgi_app", "django_urls"]


def asgi_app(
    app: Any,
    *,
    authorize: Check,
    allow_changes: bool | Check = False,
    allowed_hosts: Sequence[str] = (),
) -> Callable[..., Awaitable[None]]:
    """Makes an ASGI app of a Celery app's dashboard, to mount under any path.

    authorize: takes Starlette's request, and gives True to let it in. It may be async.
    allow_changes: True, or a function like `authorize`, permits pause, resume, override and purge.
    allowed_hosts: the names of the site, such as "ops.example.com". Loopback needs no entry.
    """
    access = Access(authorize, allow_changes)
    try:
        from ._operations.dashboard.over_asgi import build
    except ModuleNotFoundError as error:
        raise ImportError(f"asgi_app needs celery-throttled's `web` extra: {error}") from error
    return build(app, access, allowed_hosts)


def django_urls(app: Any, *, authorize: Check, allow_changes: bool | Check = False) -> list[Any]:
    """Makes the URL patterns of a Celery app's dashboard, to `include` under any path.

    authorize: takes Django's request, and gives True to let it in. It may be async.
    allow_changes: True, or a function like `authorize`, permits pause, resume, override and purge.
    """
    from ._operations.dashboard.over_django import build

    return build(app, Access(authorize, allow_changes))
