"""Limits in the form that the scripts take, divided among shards and regions."""

from __future__ import annotations

import json
import math
from functools import lru_cache
from typing import Any

from .._values import calendar
from .._values.limits import Limits, Meter, meters
from . import fast_path
from .clock import Clock

to_json = json.JSONEncoder(separators=(",", ":")).encode


class Plan:
    """The limits of one bucket."""

    def __init__(self, limits: Limits | None, own_meters: tuple[Meter, ...], note: str) -> None:
        self.limits, self.meters = limits, own_meters
        self.has_slots = any(meter.kind == "slots" for meter in own_meters)
        self.is_closed = any(meter.limit == 0 for meter in own_meters)
        self.shape: fast_path.Shape = tuple(meter.kind for meter in own_meters)
        self._tightest = min(
            (meter for meter in own_meters if meter.kind != "slots" and meter.capacity),
            key=lambda meter: meter.capacity,
            default=None,
        )
        self._note = note
        self.has_calendar = any(meter.kind in ("day", "month") for meter in own_meters)
        self._cached: tuple[float, float, str] = (0, 0, "")
        self._periods_us: list[tuple[int, int]] = []

    def fits(self, cost: float) -> bool:
        return self._tightest is None or cost <= self._tightest.capacity or self.is_closed

    def misfit(self, cost: float, throttle: str) -> ValueError:
        meter = self._tightest
        assert meter is not None
        keyword = "burst" if meter.kind == "bucket" else meter.name
        return ValueError(
            f"cost {cost:g} can never fit throttle {throttle!r}: "
            f"{keyword} allows {meter.capacity:g} at once{self._note}"
        )

    def periods_us(self, now_us: int) -> list[tuple[int, int]]:
        """The start and the end of the present period of each calendar meter."""
        periods = self._periods_us
        if self.has_calendar and not (periods and periods[0][0] <= now_us < periods[0][1]):
            zone = self.limits.timezone if self.limits else "UTC"
            kinds = [kind for kind in self.shape if kind in ("day", "month")]
            found = [calendar.boundaries_us(kind, zone, now_us) for kind in kinds]
            periods = self._periods_us = [(starts[1], starts[2]) for starts in found]
        return periods

    def fast_numbers(self, clock: Clock, cost: float) -> list[str] | None:
        """The fast path's arguments. None if it cannot serve: its counts are whole numbers."""
        if self.has_slots or self.is_closed or not cost or (cost % 1 and self.shape != ("bucket",)):
            return None
        periods = self.periods_us(clock.now_us()) if self.has_calendar else ()
        return fast_path.numbers(self.meters, cost, periods)

    def for_script(self, clock: Clock) -> list[list[Any]]:
        zone = self.limits.timezone if self.limits else "UTC"
        return [
            [
                meter.kind,
                meter.capacity,
                calendar.boundaries_us(meter.kind, zone, clock.now_us())
                if meter.kind in ("day", "month")
                else _span(meter),
            ]
            for meter in self.meters
        ]

    def json(self, clock: Clock) -> str:
        """`for_script`, cached for an hour: the boundaries reach a day either way."""
        start_us, end_us, text = self._cached
        if text and (not self.has_calendar or start_us <= clock.now_us() < end_us):
            return text
        now_us, text = clock.now_us(), to_json(self.for_script(clock))
        self._cached = (now_us, now_us + 3600e6, text)
        return text


def _span(meter: Meter) -> float:
    if meter.kind == "bucket":
        return meter.limit / meter.period_s / 1e6
    return round(meter.period_s * 1e6)


def usable_shards(limits: Limits | None, shards: int) -> int:
    """Every shard admits at least one call at once, so there can be no more than that total."""
    return max(1, int(min([shards, *(meter.capacity for meter in meters(limits))])))


@lru_cache(maxsize=4096)
def plan_for(limits: Limits | None, share: float = 1, shard: int = 0, shards: int = 1) -> Plan:
    def divide(meter: Meter) -> Meter:
        if share == 1 and shards == 1:
            return meter
        capacity = meter.capacity and max(1, math.floor(meter.capacity * share + 1e-9))
        # Whole tokens, with the remainder to the first shards: half a token admits nobody.
        capacity = (capacity + shards - 1 - shard) // shards
        return meter._replace(limit=meter.limit * share / shards, capacity=capacity)

    note = f" in each of {shards} shards" if shards > 1 else " in this region" if share < 1 else ""
    return Plan(limits, tuple(map(divide, meters(limits))), note)
