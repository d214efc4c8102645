"""Limits in the form that the scripts take, divided among shards and regions."""

from __future__ import annotations

import json
import math
from functools import lru_cache
from typing import Any

from .._values import calendar
from .._values.limits import Limits, Meter, meters
from .clock import Clock

to_json = json.JSONEncoder(separators=(",", ":")).encode


class Plan:
    """The limits of one bucket."""

    def __init__(self, limits: Limits | None, own_meters: tuple[Meter, ...], note: str) -> None:
        self.limits, self.meters = limits, own_meters
        self.has_slots = any(meter.kind == "slots" for meter in own_meters)
        self.is_closed = any(meter.limit == 0 for meter in own_meters)
        # The script's arguments for a lone token bucket: tokens per microsecond, capacity.
        self.quick: tuple[str, str] | None = None
        if len(own_meters) == 1 and own_meters[0].kind == "bucket" and not self.is_closed:
            self.quick = (repr(_span(own_meters[0])), f"{own_meters[0].capacity:.12g}")
        self._tightest = min(
            (meter for meter in own_meters if meter.kind != "slots" and meter.capacity),
            key=lambda meter: meter.capacity,
            default=None,
        )
        self._note = note
        self._has_calendar = any(meter.kind in ("day", "month") for meter in own_meters)
        self._cached: tuple[float, float, str] = (0, 0, "")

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
        if text and (not self._has_calendar or start_us <= clock.now_us() < end_us):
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
