"""Adds a middleware's fields to a reply that may have some already, from a layer inside it."""

from __future__ import annotations

import math
import re
from typing import Any

import http_sf

from .._values.headers import number
from .inbound import Fields

_FIGURE = re.compile(r"x-ratelimit-(?:limit|remaining|reset-after|reset)(-[a-z]+)?")
_LISTS = ("RateLimit-Policy", "RateLimit")


def merged(inner: Fields, own: Fields, *, refused: bool) -> Fields:
    """Each `X-RateLimit` group is the tightest layer's, and the IETF lists hold every limit.

    `refused` says that the inner layer answered 429, which makes its limit the tightest.
    """
    if not own or not any("ratelimit" in name.lower() for name, _ in inner):
        return [*inner, *own]
    for group in {_group(name) for name, _ in own} & {_group(name) for name, _ in inner}:
        if group is None:
            continue
        if (refused and not group) or _slack(inner, group) <= _slack(own, group):
            own = [field for field in own if _group(field[0]) != group]
        else:
            inner = [field for field in inner if _group(field[0]) != group]
    return _with_joined_lists(inner, own)


def _group(name: str) -> str | None:
    """The period that a figure belongs to, such as "-minute"; "" for the tightest limit's."""
    match = _FIGURE.fullmatch(name.lower())
    return (match[1] or "") if match else None


def _slack(fields: Fields, group: str) -> tuple[float, ...]:
    """Sorts the tightest first: the least left, then the latest reset, then the lowest limit."""
    values = {name.lower(): number(value) for name, value in fields}
    remaining, reset, limit = (
        values.get(f"x-ratelimit-{role}{group}") for role in ("remaining", "reset", "limit")
    )
    return math.inf if remaining is None else remaining, -(reset or 0), limit or 0


def _with_joined_lists(inner: Fields, own: Fields) -> Fields:
    try:
        theirs = [_members(inner, name) for name in _LISTS]
    except Exception:  # the app's own, in another form; the error varies with the library
        return [*inner, *(field for field in own if field[0] not in _LISTS)]
    # A name ties a limit's state to its policy, so each must be unique.
    taken = {str(name) for members in theirs for name, _ in members}
    renamed = {}
    for name, _ in _members(own, _LISTS[0]):
        unique, count = name, 1
        while unique in taken:
            count += 1
            unique = f"{name}-{count}"
        taken.add(unique)
        renamed[name] = unique
    joined = [
        (field, http_sf.ser([*members, *((renamed[n], p) for n, p in _members(own, field))]))
        for field, members in zip(_LISTS, theirs, strict=True)
    ]
    replaced = [name.lower() for name in _LISTS]
    return [*(field for field in [*inner, *own] if field[0].lower() not in replaced), *joined]


def _members(fields: Fields, name: str) -> Any:
    text = ", ".join(value for found, value in fields if found.lower() == name.lower())
    return http_sf.parse(text.encode(), tltype="list") if text else []
