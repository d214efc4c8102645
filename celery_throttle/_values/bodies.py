"""Reads what some APIs say about their limits only in the body of a reply."""

from __future__ import annotations

import json
import re
from typing import Any, Literal, NamedTuple

from .headers import number

LONGEST_BODY_BYTES = 65_536

_GITHUB_SECONDARY = re.compile(rb"secondary rate limit|abuse detection", re.IGNORECASE)
_GITHUB_SECONDARY_WAIT_S = 60.0
_GRAPHQL_CODES = ("THROTTLED", "RATE_LIMITED")  # Shopify's and GitHub's
_GOOGLE_REASONS = ("rateLimitExceeded", "userRateLimitExceeded")
_UNPAID_CODES = ("insufficient_quota", "enforced_spend_limit_reached")  # OpenAI's, Anthropic's


class Notice(NamedTuple):
    """What a body says."""

    # refused: the call met a rate limit, and had no effect.
    # partly refused: it met a rate limit, but some of it was carried out.
    # hopeless: it was turned down for a reason that waiting does not cure.
    kind: Literal["refused", "partly refused", "hopeless"]
    wait_s: float | None = None


def notice_in(status: int, body: bytes) -> Notice | None:
    if len(body) > LONGEST_BODY_BYTES:
        return None
    if status == 200 and any(code.encode() in body for code in _GRAPHQL_CODES):
        return _graphql_notice(_parsed(body))
    if status not in (403, 429):
        return None
    error = _at(_parsed(body), "error")
    codes = (_at(error, "code"), _at(error, "type"), _at(error, "details", "error_code"))
    if any(code in _UNPAID_CODES for code in codes):
        return Notice("hopeless")
    if _GITHUB_SECONDARY.search(body):
        return Notice("refused", _GITHUB_SECONDARY_WAIT_S)
    if any(_at(entry, "reason") in _GOOGLE_REASONS for entry in _errors(error)):
        return Notice("refused")
    return None


def _graphql_notice(reply: Any) -> Notice | None:
    codes = (_at(entry, "extensions", "code") or _at(entry, "type") for entry in _errors(reply))
    if not any(code in _GRAPHQL_CODES for code in codes):
        return None
    cost = _at(reply, "extensions", "cost")
    wanted = _figure(cost, "requestedQueryCost")
    available, most, per_second = (
        _figure(cost, "throttleStatus", name)
        for name in ("currentlyAvailable", "maximumAvailable", "restoreRate")
    )
    if wanted is not None and most is not None and wanted > most:
        return Notice("hopeless")
    wait_s = None
    if wanted is not None and available is not None and per_second and per_second > 0:
        wait_s = (wanted - available) / per_second
    return Notice("partly refused" if _at(reply, "data") else "refused", wait_s)


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body, parse_int=float)  # a long int would take quadratic time
    except (ValueError, RecursionError):
        return None


def _at(value: Any, *path: str) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _errors(value: Any) -> list[Any]:
    errors = _at(value, "errors")
    return errors if isinstance(errors, list) else []


def _figure(value: Any, *path: str) -> float | None:
    found = _at(value, *path)
    return number(found) if isinstance(found, (float, str)) else None
