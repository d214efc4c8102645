"""Reads how long an API's reply asks us to wait."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from typing import Any

import http_sf

Headers = Mapping[Any, Any] | Iterable[tuple[Any, Any]]
_Fields = dict[str, list[str]]

LONGEST_PAUSE_S = 86400.0

# A family such as x-ratelimit-{remaining,reset}-tokens: the words around the role name it.
_FAMILY = re.compile(
    r"(.*rate-?limit.*?)-(remaining|reset-after|reset|interval-milliseconds|interval)(-.+)?"
)
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|us|µs|s|m|h|d)\s*")
_UNIT_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}
# Clients join repeated headers with commas; the comma after a weekday is part of a date.
_SEPARATOR = re.compile(r"(?<![a-z]{3}),|(?<=gmt),|(?<=utc),", re.IGNORECASE)


def pause_for(status: int, headers: Headers | None, now_s: float) -> float | None:
    """Seconds to pause; 0 to carry on; None for a refusal that gives no usable time."""
    fields = _fields(headers)
    # Absolute times are on the server's clock. Date is cut to the second, so within that
    # second our own clock is the better guide.
    server_s = next(filter(None, map(_date, fields.get("date", ()))), now_s)
    if not 0 <= now_s - server_s < 1:
        now_s = server_s

    wait_s = _retry_after(fields, now_s) if status >= 400 else None
    if wait_s is None:
        wait_s = _until_reset(fields, now_s)
    if wait_s is None or wait_s <= 0:
        return None if status == 429 else 0.0
    return min(wait_s, LONGEST_PAUSE_S)


def _fields(headers: Any) -> _Fields:
    def text(value: object) -> str:
        return value.decode("latin-1") if isinstance(value, bytes) else str(value)

    fields: _Fields = defaultdict(list)
    for name, value in headers.items() if hasattr(headers, "items") else headers or ():
        values = value if isinstance(value, (list, tuple)) else [value]
        fields[text(name).strip().lower().replace("_", "-")] += (text(v)[:2000] for v in values)
    return fields


def _items(values: Iterable[str]) -> Iterator[str]:
    return (item.strip(' \t"') for value in values for item in _SEPARATOR.split(value))


def _longest(values: Iterable[str], now_s: float, unit_s: float = 1) -> float | None:
    waits = (_seconds(item, now_s, unit_s) for item in _items(values))
    return max((wait for wait in waits if wait is not None), default=None)


def _retry_after(fields: _Fields, now_s: float) -> float | None:
    for name, unit_s in (
        ("retry-after-ms", 0.001),
        ("x-ms-retry-after-ms", 0.001),
        ("retry-after", 1),
        ("x-retry-after", 1),
        ("x-ratelimit-retry-after", 1),
    ):
        if (wait_s := _longest(fields.get(name, ()), now_s, unit_s)) is not None and wait_s > 0:
            return wait_s
    return None


def _until_reset(fields: _Fields, now_s: float) -> float | None:
    """The longest wait among the limits that the reply shows as used up."""
    families: dict[tuple[str, str], _Fields] = defaultdict(dict)
    for name, values in fields.items():
        if match := _FAMILY.fullmatch(name):
            families[match[1], match[3] or ""][match[2]] = values

    waits = list(_structured_waits(fields))
    for (prefix, suffix), roles in families.items():
        left = (_number(item) for item in _items(roles.get("remaining", ())))
        if not any(count is not None and count < 1 for count in left):
            continue
        # Reset-After has fractions, where the other fields round up to whole seconds.
        exact_s = _longest(roles.get("reset-after", ()), now_s)
        if exact_s is not None and not suffix:
            return exact_s
        candidates = (
            exact_s,
            _longest(roles.get("reset", ()), now_s),
            _longest(roles.get("interval-milliseconds", ()), now_s, 0.001),
            _longest(roles.get("interval", ()), now_s),
            _longest(families.get((prefix, ""), {}).get("reset", ()), now_s),
        )
        waits += [wait for wait in candidates if wait is not None][:1]
    return max(waits, default=None)


def _structured_waits(fields: _Fields) -> Iterator[float]:
    """From the IETF `RateLimit` field: a list today, a dictionary in earlier drafts."""
    windows = {str(name): params.get("w") for name, params in _parsed(fields, "ratelimit-policy")}
    pairs = [(p.get("r"), p.get("t", windows.get(str(n)))) for n, p in _parsed(fields, "ratelimit")]
    members = {name: member[0] for name, member in _parsed(fields, "ratelimit", "dictionary")}
    for remaining, reset in [*pairs, (members.get("remaining"), members.get("reset"))]:
        if _number(str(remaining)) == 0 and (reset_s := _number(str(reset))) is not None:
            yield reset_s


def _parsed(fields: _Fields, name: str, kind: str = "list") -> Iterator[Any]:
    for value in fields.get(name, ()):
        try:
            found: Any = http_sf.parse(value.strip().lower().encode(), tltype=kind)
        except Exception:  # junk; what the library raises for it varies with its version
            continue
        yield from found.items() if kind == "dictionary" else found


def _number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _seconds(text: str, now_s: float, unit_s: float) -> float | None:
    """Seconds from now, given seconds, an epoch time, a duration or a date."""
    if (value := _number(text)) is not None:
        for per_second in (1, 1e3, 1e6, 1e9):
            if 1e9 <= value / per_second < 1e10:  # the years 2001 to 2286
                return value / per_second - now_s
        return value * unit_s
    lower = text.lower()
    if lower and not _DURATION_PART.sub("", lower):
        return sum(float(n) * _UNIT_SECONDS[unit] for n, unit in _DURATION_PART.findall(lower))
    moment_s = _date(text)
    return None if moment_s is None else moment_s - now_s


def _date(text: str) -> float | None:
    # Python 3.10 reads neither "Z" nor fractions of other than three or six digits.
    iso = re.sub(r"\.(\d+)", lambda m: "." + m[1][:6].ljust(6, "0"), text.upper())
    for parse, form in (
        (datetime.fromisoformat, iso.replace("Z", "+00:00")),
        (parsedate_to_datetime, text),
    ):
        try:
            moment = parse(form)
            return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
        except (ValueError, TypeError, IndexError, OverflowError):
            continue
    return None
