"""`throttle_on_error="local"`: each process holds to the limits by itself.

It has no queue, and knows nothing of what other processes, or Redis, have admitted.
"""

from __future__ import annotations

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from .._values import calendar
from .._values.limits import Meter
from .buckets import Answer, Ask, Bucket, usage
from .process import reset_on_fork

MOST_BUCKETS = 10_000
_LOG_SLICES = 64
_SLOT_RECHECK_S = 0.05


class _TokenBucket:
    __slots__ = ("at_s", "used")

    def __init__(self) -> None:
        self.used = self.at_s = 0.0

    def settle(self, meter: Meter, zone: str, now_s: float) -> float:
        """Brings `used` up to now, and returns the time until it is 0."""
        rate = meter.limit / meter.period_s
        self.used = max(0.0, self.used - max(0.0, now_s - self.at_s) * rate)
        self.at_s = now_s
        return self.used / rate

    def wait(self, meter: Meter, cost: float) -> float:
        short = self.used + cost - (meter.capacity or cost)
        return short * meter.period_s / meter.limit if short > 1e-9 else 0.0

    def charge(self, meter: Meter, cost: float) -> None:
        self.used = max(0.0, self.used + cost)


class _Window:
    """Costs that each lapse at some time: the end of a period, or a period after the call."""

    __slots__ = ("at_s", "lapses", "next_lapse_s", "used")

    def __init__(self) -> None:
        self.used = self.at_s = self.next_lapse_s = 0.0
        self.lapses: deque[list[float]] = deque()

    def settle(self, meter: Meter, zone: str, now_s: float) -> float:
        while self.lapses and self.lapses[0][0] <= now_s:
            self.used -= self.lapses.popleft()[1]
        self.at_s = now_s
        if meter.kind == "sliding":  # rounded up to a slice, which bounds the memory
            slice_s = meter.period_s / _LOG_SLICES
            self.next_lapse_s = math.ceil(now_s / slice_s) * slice_s + meter.period_s
        elif meter.kind == "fixed":
            self.next_lapse_s = (now_s // meter.period_s + 1) * meter.period_s
        elif self.next_lapse_s <= now_s:
            self.next_lapse_s = calendar.boundaries_us(meter.kind, zone, int(now_s * 1e6))[2] / 1e6
        return self.lapses[-1][0] - now_s if self.lapses else 0.0

    def wait(self, meter: Meter, cost: float) -> float:
        short, wait_s = self.used + cost - meter.capacity, 0.0
        for lapse_s, amount in self.lapses:
            if short <= 1e-9:
                break
            short, wait_s = short - amount, lapse_s - self.at_s
        return wait_s

    def charge(self, meter: Meter, cost: float) -> None:
        if not self.lapses or (cost > 0 and self.lapses[-1][0] < self.next_lapse_s):
            self.lapses.append([self.next_lapse_s, 0.0])
        cost = max(cost, -self.lapses[-1][1])
        self.lapses[-1][1] += cost
        self.used += cost


@dataclass(slots=True)
class _State:
    counters: dict[tuple[float, str], _TokenBucket | _Window] = field(default_factory=dict)
    paused_until_s: float = 0.0


class LocalLimiter:
    def __init__(self) -> None:
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._states: OrderedDict[str, _State] = OrderedDict()
        self._slots: dict[str, set[str]] = {}

    def judge(self, buckets: Sequence[Bucket], ask: Ask) -> Answer:
        answer = Answer("refused", degraded=True)
        with self._lock:
            for index, bucket in enumerate(buckets):
                for name, wait_s in self._waits(bucket, ask):
                    if wait_s > answer.wait_s:
                        answer.wait_s, answer.limited_by, answer.binding = wait_s, name, index
            if ask.get("take") and not answer.wait_s:
                answer.verdict = "taken"
                for bucket in buckets:
                    self._charge(bucket, bucket.cost)
                    if "lease" in ask and bucket.plan.has_slots:
                        self._slots.setdefault(bucket.key, set()).add(ask["ticket"])
            answer.usage = tuple(
                usage(meter, counter.used, reset_s, counter.wait(meter, 1))
                for bucket in buckets
                for meter, counter, reset_s in self._counters(bucket)
            )
        return answer

    def adjust(self, bucket: Bucket, amount: float) -> None:
        with self._lock:
            self._charge(bucket, amount)

    def pause(self, bucket: Bucket, span_s: float) -> None:
        with self._lock:
            state = self._state(bucket)
            state.paused_until_s = max(state.paused_until_s, _now_s(bucket) + span_s)

    def free(self, bucket: Bucket, ticket: str) -> None:
        with self._lock:
            holders = self._slots.get(bucket.key, set())
            holders.discard(ticket)
            if not holders:
                self._slots.pop(bucket.key, None)

    def _state(self, bucket: Bucket) -> _State:
        if bucket.key in self._states:
            self._states.move_to_end(bucket.key)
            return self._states[bucket.key]
        if len(self._states) >= MOST_BUCKETS:
            self._states.popitem(last=False)
        return self._states.setdefault(bucket.key, _State())

    def _counters(self, bucket: Bucket) -> list[tuple[Meter, _TokenBucket | _Window, float]]:
        counters, now_s, found = self._state(bucket).counters, _now_s(bucket), []
        zone = bucket.plan.limits.timezone if bucket.plan.limits else "UTC"
        for meter in bucket.plan.meters:
            if meter.kind != "slots" and meter.limit:
                counter = counters.get((meter.period_s, meter.kind))
                if counter is None:
                    counter = _TokenBucket() if meter.kind == "bucket" else _Window()
                    counters[meter.period_s, meter.kind] = counter
                found.append((meter, counter, counter.settle(meter, zone, now_s)))
        return found

    def _waits(self, bucket: Bucket, ask: Ask) -> list[tuple[str, float]]:
        waits = [("paused", self._state(bucket).paused_until_s - _now_s(bucket))]
        waits += [
            (m.name, counter.wait(m, bucket.cost)) for m, counter, _ in self._counters(bucket)
        ]
        for meter in bucket.plan.meters:
            if not meter.limit:
                waits.append((meter.name, math.inf))
            elif meter.kind == "slots" and "lease" in ask:
                is_full = len(self._slots.get(bucket.key, ())) >= meter.capacity
                waits.append((meter.name, _SLOT_RECHECK_S if is_full else 0))
        return waits

    def _charge(self, bucket: Bucket, cost: float) -> None:
        for meter, counter, _ in self._counters(bucket):
            counter.charge(meter, cost)


def _now_s(bucket: Bucket) -> float:
    return bucket.server.clock.now_us() / 1e6
