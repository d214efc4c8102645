"""Numbers, switches and rates as people type them."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection
from decimal import Decimal
from numbers import Real

_UNIT_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        0.001: "ms millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "w week weeks",
    }.items()
    for spelling in spellings.split()
}
_NOUN = r"(?:\s*(?:r|req|reqs|requests?|calls?|tasks?|jobs?|ops|tokens?|times?|messages?))?"
_RATE = re.compile(rf"(.+?){_NOUN}\s*(?:/|\bper\b)\s*([\d.,]*)\s*([a-z]+)")
_BETWEEN_RATES = re.compile(r"[;|]|(?<=[a-z]),|\band\b")
_DURATION_PART = re.compile(r"([\d.,]+)\s*([a-z]+)\s*")
LONGEST_TEXT = 200  # of a number, a rate or a duration; the patterns are slow on much more
_GROUPED = re.compile(r"[1-9]\d{0,2}([,\s]\d{3})+(\.\d+)?")
_DOT_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
# Beyond this a double no longer counts single tokens.
_LARGEST = 1e15


def number(name: str, value: object, *, signed: bool = False) -> float:
    """A finite number, not negative unless `signed`. Whole values come back as ints."""
    if isinstance(value, str):
        parsed = _number_from_text(name, short_text(name, value))
    elif isinstance(value, (int, float, Decimal, Real)) and not isinstance(value, bool):
        try:
            parsed = float(value)
        except OverflowError:
            raise ValueError(f"{name} must be at most {_LARGEST:g}") from None
    else:
        raise ValueError(f"{name} must be a number, not {shown(value)}")
    if not math.isfinite(parsed) or abs(parsed) > _LARGEST:
        raise ValueError(f"{name} must be finite and at most {_LARGEST:g}, not {shown(value)}")
    if parsed < 0 and not signed:
        raise ValueError(f"{name} must not be negative, but is {shown(value)}")
    return int(parsed) if parsed.is_integer() else parsed


def short_text(name: str, text: str) -> str:
    if len(text) > LONGEST_TEXT:
        raise ValueError(f"{name} is longer than {LONGEST_TEXT} characters: {shown(text)}")
    return text.strip()


def shown(value: object) -> str:
    """Its `repr`, short enough for a message."""
    text = repr(value[:61] if isinstance(value, str) else value)
    return text if len(text) <= 62 else text[:59] + "..."


def seconds(name: str, value: object) -> float:
    """A number of seconds, or a duration such as "90s", "5m" or "1h 30m"."""
    text = short_text(name, value).lower() if isinstance(value, str) else ""
    parts = _DURATION_PART.findall(text)
    if not parts or _DURATION_PART.sub("", text):
        return number(name, value)
    for _, unit in parts:
        if unit not in _UNIT_SECONDS:
            raise ValueError(f"{name} has the unknown unit {unit!r}: use ms, s, m, h, d or w")
    return number(name, sum(number(name, count) * _UNIT_SECONDS[unit] for count, unit in parts))


def _number_from_text(name: str, text: str) -> float:
    if _GROUPED.fullmatch(text):
        return float(re.sub(r"[,\s]", "", text))
    if _DOT_GROUPED.fullmatch(text) or re.fullmatch(r"[\d.]+,[\d.,]+", text):
        raise ValueError(
            f"{name}={text!r} is ambiguous: the separator may mark thousands or decimals; "
            "write it like 1500 or 1.5"
        )
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}") from None


def whole_number(name: str, value: object, *, least: int = 0) -> int:
    parsed = number(name, value)
    if not isinstance(parsed, int) or parsed < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {shown(value)}")
    return parsed


def switch(name: str, value: object) -> bool:
    text = str(value).strip().lower()
    if text in ("true", "yes", "on", "1"):
        return True
    if text in ("false", "no", "off", "0"):
        return False
    raise ValueError(f"{name} must be true or false, not {shown(value)}")


def choice(name: str, value: object, choices: Collection[str]) -> str:
    text = re.sub(r"[-\s]", "_", str(value).strip().lower())
    if text not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {shown(value)}")
    return text


def rates(text: object) -> list[tuple[float, float]]:
    """`"100/10s; 500 per minute"` as [(100, 10), (500, 60)]: counts, and periods in seconds."""
    return [_rate(part, text) for part in _rate_parts(text) or [""]]


def rates_except(text: str, periods_s: Collection[float]) -> str:
    """`text` without the rates of these periods. The others stay as they were written."""
    return ";".join(part for part in _rate_parts(text) if _rate(part, text)[1] not in periods_s)


def _rate_parts(text: object) -> list[str]:
    parts = _BETWEEN_RATES.split(short_text("rate", text).lower()) if isinstance(text, str) else []
    return [part.strip() for part in parts if part.strip()]


def _rate(part: str, text: object) -> tuple[float, float]:
    match = _RATE.fullmatch(part)
    if match is None:
        raise ValueError(
            f"rate={shown(text)} needs a count and a period, like '100/10s' or '10 per minute'"
        )
    count, multiple, unit = match.groups()
    if unit not in _UNIT_SECONDS:
        raise ValueError(
            f"rate={shown(text)} has the unknown unit {unit!r}: use ms, s, m, h, d or w "
            "(for months, per_month)"
        )
    period_s = number("rate's period", multiple or 1) * _UNIT_SECONDS[unit]
    if period_s < 0.001:
        raise ValueError(f"rate={shown(text)} needs a period of at least a millisecond")
    return number("rate", count), period_s


def suggestion(word: str, known: Collection[str]) -> str:
    """A tail for an error message: the nearest known word, if any is near."""
    nearest = difflib.get_close_matches(word[:LONGEST_TEXT], list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
