"""`Limits`: what a user declares, and the meters that it comes down to."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypedDict
from zoneinfo import ZoneInfo

from . import parsing

_PERIOD_SECONDS = {"per_second": 1, "per_minute": 60, "per_hour": 3600}
_PERIOD_NAMES: dict[float, str] = {seconds: name for name, seconds in _PERIOD_SECONDS.items()}
_ALGORITHMS = ("token_bucket", "gcra", "sliding_window", "fixed_window")

_OLD_RATE = re.compile(r"[\d\s.,]+(/|\bper\b)[\d\s.]*[a-z]+\s*", re.IGNORECASE)

MeterKind = Literal["bucket", "sliding", "fixed", "day", "month", "slots"]


class Meter(NamedTuple):
    """One limit, as the store counts it."""

    name: str  # the keyword that declared it
    kind: MeterKind
    limit: float  # 1000 for per_minute=1000, burst=500
    period_s: float  # 60; 0 for concurrency
    capacity: float  # the most at once: 500. For a bucket, 0 means evenly spaced.


class LimitKeywords(TypedDict, total=False):
    per_second: float | str | None
    per_minute: float | str | None
    per_hour: float | str | None
    rate: str | None
    burst: float | str | None
    per_day: float | str | None
    per_month: float | str | None
    timezone: str
    concurrency: int | str | None
    algorithm: str
    weight: float | str | None


class _Unstated(int):
    """A default that can be told from the same value given on purpose."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Limits:
    """A tenant's limits. All are judged together: a refusal by one charges none.

    The rate with the shortest period is a token bucket that holds `burst` tokens, so any
    t seconds see at most `burst + rate * t` starts; without `burst`, starts are evenly
    spaced. Longer rates are sliding ceilings, and cost Redis memory for each start in their
    period. `per_day` and `per_month` reset at midnight in `timezone`.

    `weight` is no limit, and is valid alone: a tenant of weight 3 gets three times the pool time
    of one of weight 1, and three times the turns on a shared throttle.
    """

    per_second: float | str | None = None
    per_minute: float | str | None = None
    per_hour: float | str | None = None
    rate: str | None = None
    burst: float | str | None = None
    per_day: float | str | None = None
    per_month: float | str | None = None
    timezone: str = "UTC"
    concurrency: int | str | None = None
    algorithm: str = "token_bucket"
    weight: float | str | None = _Unstated(1)

    def __post_init__(self) -> None:
        for name in (*_PERIOD_SECONDS, "burst", "per_day", "per_month", "concurrency"):
            if (value := getattr(self, name)) is not None:
                parse = parsing.whole_number if name == "concurrency" else parsing.number
                object.__setattr__(self, name, parse(name, value))
        algorithm = parsing.choice("algorithm", self.algorithm, _ALGORITHMS)
        object.__setattr__(self, "algorithm", algorithm.replace("gcra", "token_bucket"))
        object.__setattr__(self, "timezone", _checked_timezone(self.timezone))
        has_weight = not (self.weight is None or isinstance(self.weight, _Unstated))
        object.__setattr__(self, "weight", _checked_weight(self.weight) if has_weight else 1)
        if not (self._meters or has_weight):
            raise ValueError(
                "no limit given: set per_second, per_minute, per_hour, rate, per_day, "
                "per_month, concurrency or weight"
            )

    def __repr__(self) -> str:
        return f"Limits({', '.join(f'{k}={v!r}' for k, v in keywords(self).items())})"

    @cached_property
    def _meters(self) -> tuple[Meter, ...]:
        found = self._rate_meters()
        others: tuple[tuple[str, MeterKind, int], ...] = (
            ("per_day", "day", 86400),
            ("per_month", "month", 31 * 86400),
            ("concurrency", "slots", 0),
        )
        for name, kind, period_s in others:
            if (limit := getattr(self, name)) is not None:
                found.append(Meter(name, kind, limit, period_s, limit))
        return tuple(found)

    def _rate_meters(self) -> list[Meter]:
        rates: dict[float, tuple[str, float]] = {
            period_s: (name, getattr(self, name))
            for name, period_s in _PERIOD_SECONDS.items()
            if getattr(self, name) is not None
        }
        stated = [] if self.rate is None else parsing.rates(self.rate)
        for count, period_s in stated:
            if period_s in rates:
                raise ValueError(f"rate={self.rate!r} and {rates[period_s][0]} set the same period")
            rates[period_s] = (_PERIOD_NAMES.get(period_s, "rate") if stated[1:] else "rate", count)
        if not rates and self.burst is not None:
            raise ValueError("burst needs a rate: per_second, per_minute, per_hour or rate")

        found: list[Meter] = []
        for period_s, (name, count) in sorted(rates.items()):
            burst: Any = 0 if found else self.burst or 0
            if not found and self.algorithm == "token_bucket":
                found.append(Meter(name, "bucket", count, period_s, burst))
                continue
            fixed = not found and self.algorithm == "fixed_window"
            # A window cannot hold half a call: 0.5 a second is one in two seconds.
            limit, span_s = (1, period_s / count) if 0 < count < 1 else (count, period_s)
            capacity = limit + burst if limit else 0
            found.append(Meter(name, "fixed" if fixed else "sliding", limit, span_s, capacity))
        return found


LIMIT_KEYWORDS = tuple(field.name for field in dataclasses.fields(Limits))


def _checked_timezone(timezone: object) -> str:
    name = parsing.short_text("timezone", str(timezone))
    if name.upper() == "UTC":  # needs no time zone database
        return "UTC"
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"timezone={timezone!r} is not a name like 'Europe/Paris'") from None
    return name


def _checked_weight(weight: object) -> float:
    parsed = parsing.number("weight", weight)
    if not 0.001 <= parsed <= 1000:
        raise ValueError(f"weight must be from 0.001 to 1000, not {weight!r}")
    return parsed


def meters(limits: Limits | None) -> tuple[Meter, ...]:
    return limits._meters if limits else ()


def keywords(limits: Limits) -> dict[str, Any]:
    """The keywords that would declare `limits` again."""
    return {
        field.name: getattr(limits, field.name)
        for field in dataclasses.fields(limits)
        if getattr(limits, field.name) != field.default
        or (field.name == "weight" and not limits._meters)
    }


def from_keywords(given: Mapping[str, Any], *, others: tuple[str, ...] = ()) -> Limits | None:
    """`Limits`, or None if no keyword has a value. `others` only improves the suggestion."""
    for name in given:
        if name not in LIMIT_KEYWORDS:
            hint = parsing.suggestion(str(name), LIMIT_KEYWORDS + others)
            raise TypeError(f"unknown keyword {name!r}{hint}")
    values = {name: value for name, value in given.items() if value is not None}
    return Limits(**values) if values else None


def coerce(value: object, origin: str) -> Limits | None:
    if value is None or isinstance(value, Limits):
        return value
    if isinstance(value, Mapping):
        return from_keywords(value)
    raise TypeError(f"{origin} must be Limits, a mapping of its keywords or None, not {value!r}")


def to_text(limits: Limits) -> str:
    """The stored form. Spaces separate a bucket's fields, so it has none."""
    return _text(keywords(limits))


def to_old_text(limits: Limits) -> str:
    """The stored form that workers of format version 1 can read: they know no weight, and only
    one rate in `rate`, with no word after its count."""
    known = {name: value for name, value in keywords(limits).items() if name != "weight"}
    if limits.rate is not None and not _OLD_RATE.fullmatch(limits.rate):
        del known["rate"]
        for count, period_s in sorted(parsing.rates(limits.rate), key=lambda rate: -rate[1]):
            name = _PERIOD_NAMES.get(period_s, "rate")
            known[name] = f"{count:.6f}/{period_s:.6f}s" if name == "rate" else count
    return _text(known if limits._meters else {"per_second": 10**15, "burst": 10**15})


def _text(given: Mapping[str, Any]) -> str:
    return json.dumps(given, separators=(",", ":")).replace(" ", "\\u0020")


def from_text(text: str) -> Limits:
    return Limits(**json.loads(text))


def merged(before: Limits | None, changes: Mapping[str, Any]) -> Limits | None:
    """`before` with these keywords changed. A rate replaces one of the same period."""
    kept = _without_periods_of(changes, before)
    rate = ";".join(filter(None, [kept.get("rate"), changes.get("rate")]))
    return from_keywords({**kept, **changes, "rate": rate or None})


def lifted(before: Limits | None, after: Limits) -> dict[str, Any]:
    """The limits of `before` that `after` lacks, by keyword. Rates go by their periods."""
    new = keywords(after)
    old = _without_periods_of(new, before)
    return {name: value for name, value in old.items() if name == "rate" or name not in new}


def _without_periods_of(given: Mapping[str, Any], limits: Limits | None) -> dict[str, Any]:
    periods_s: set[float] = {_PERIOD_SECONDS[name] for name in given if name in _PERIOD_SECONDS}
    if "rate" in given:
        periods_s.update(period_s for _, period_s in parsing.rates(given["rate"]))
    found = keywords(limits) if limits else {}
    if rate := parsing.rates_except(found.pop("rate", ""), periods_s):
        found["rate"] = rate
    return {k: v for k, v in found.items() if _PERIOD_SECONDS.get(k) not in periods_s}
